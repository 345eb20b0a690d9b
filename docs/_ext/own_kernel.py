"""Runs the tutorial with the Python that runs Sphinx, whatever kernels and IPython settings the user has."""

import json
import os
import sys
from pathlib import Path

import jupyter_client
import zmq
from sphinx.application import Sphinx
from traitlets import default

KERNEL = {
    "argv": [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"],
    "display_name": "Python 3",
    "language": "python",
    "metadata": {"supported_encryption": ["curve"]},
}


class EncryptedManager(jupyter_client.AsyncKernelManager):
    """The kernel warns if its connection is not encrypted. MyST-NB has no setting that turns encryption on."""

    @default("transport_encryption")
    def _encryption(self) -> str:
        return "auto" if zmq.has("curve") else "disabled"


def install_kernel(app: Sphinx) -> None:
    folder = Path(app.doctreedir, "jupyter")
    file = folder / "kernels/python3/kernel.json"
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(json.dumps(KERNEL), encoding="utf-8")
    os.environ["JUPYTER_PATH"] = str(folder)  # Jupyter searches this path before all others
    os.environ["IPYTHONDIR"] = str(folder / "ipython")
    jupyter_client.AsyncKernelManager = EncryptedManager


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", install_kernel)
