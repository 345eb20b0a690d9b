// Decode a capture with an exported receiver, using LibTorch alone. docs/export.md has the command that builds this.
//
//   decode MODEL.pt CAPTURE.npz
#include <torch/script.h>

#include <cstring>
#include <fstream>
#include <iostream>
#include <regex>
#include <sstream>

template <typename Number>
Number number_at(const std::string& bytes, size_t place) {
  Number value;
  if (place + sizeof value > bytes.size()) throw std::runtime_error("the capture is truncated");
  std::memcpy(&value, &bytes[place], sizeof value);
  return value;
}

// A complex array of an uncompressed .npz file, as real pairs [..., 2].
torch::Tensor read_array(const std::string& zip, const std::string& key) {
  const std::string name = key + ".npy", entry = "PK\x03\x04";
  for (size_t at = zip.find(entry); at != std::string::npos; at = zip.find(entry, at + 1)) {
    if (number_at<uint16_t>(zip, at + 26) != name.size() || zip.compare(at + 30, name.size(), name)) continue;
    if (number_at<uint16_t>(zip, at + 8)) throw std::runtime_error(key + " is compressed: save it with numpy.savez");
    const size_t array = at + 30 + name.size() + number_at<uint16_t>(zip, at + 28);
    const std::string header = zip.substr(array + 10, number_at<uint16_t>(zip, array + 8));
    std::smatch found;
    if (!std::regex_search(header, found, std::regex(R"('<c(8|16)', 'fortran_order': False, 'shape': \((.*)\))")))
      throw std::runtime_error(key + " must be a complex array in C order");

    std::vector<int64_t> shape;
    std::istringstream sizes(found[2]);
    for (int64_t size; sizes >> size; sizes.ignore()) shape.push_back(size);
    shape.push_back(2);
    torch::Tensor pairs = torch::empty(shape, found[1] == "8" ? torch::kFloat : torch::kDouble);
    if (zip.copy(static_cast<char*>(pairs.data_ptr()), pairs.nbytes(), array + 10 + header.size()) < pairs.nbytes())
      throw std::runtime_error("the capture is truncated");
    if (!pairs.isfinite().all().item<bool>()) throw std::runtime_error(key + " holds NaN or infinity");
    return pairs;
  }
  throw std::runtime_error("the capture has no array named " + key);
}

int main(int count, char** arguments) try {
  if (count != 3) throw std::runtime_error("usage: decode MODEL.pt CAPTURE.npz");
  torch::jit::ExtraFilesMap about{{"unfold.json", ""}};
  torch::jit::Module model = torch::jit::load(arguments[1], torch::kCPU, about);
  const bool reads_samples = about["unfold.json"].find(R"("reads": "samples")") != std::string::npos;

  std::ifstream file(arguments[2], std::ios::binary);
  if (!file) throw std::runtime_error(std::string(arguments[2]) + ": cannot be opened");
  const std::string zip{std::istreambuf_iterator<char>(file), {}};
  const torch::Tensor signal = read_array(zip, reads_samples ? "samples" : "y"), codes = read_array(zip, "codes");

  c10::InferenceMode inference;
  torch::jit::setGraphExecutorOptimize(false);  // the optimiser takes seconds, and gains nothing here
  std::cout << "burst device symbols\n";
  for (int64_t burst = 0; burst < signal.size(0); ++burst) {
    const auto result = model.forward({signal.narrow(0, burst, 1), codes}).toTuple();
    const torch::Tensor active = result->elements()[0].toTensor()[0], symbols = result->elements()[1].toTensor()[0];
    for (int64_t device = 0; device < active.size(0); ++device) {
      if (!active[device].item<bool>()) continue;
      std::cout << burst << ' ' << device;
      for (int64_t m = 0; m < symbols.size(1); ++m) std::cout << ' ' << symbols[device][m].item<int64_t>();
      std::cout << '\n';
    }
  }
} catch (const c10::Error& error) {
  std::cerr << "decode: " << arguments[1] << ": " << error.what_without_backtrace() << '\n';
  return 2;
} catch (const std::exception& error) {
  std::string cause;  // the model's own errors end a traceback
  std::istringstream lines(error.what());
  for (std::string line; std::getline(lines, line);) cause = line.empty() ? cause : line;
  std::cerr << "decode: " << cause << '\n';
  return 2;
}
