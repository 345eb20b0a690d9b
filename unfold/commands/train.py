"""`fit`, `validate` and `test`. A call for help, or a mistyped flag, is answered before torch and Lightning load."""

from unfold.commands.train_flags import read_flags

SUMMARIES = {
    "fit": "Train a receiver. Each run gets its own folder, with its config, curves and checkpoints.",
    "validate": "Evaluate a receiver on the validation bursts.",
    "test": "Evaluate a receiver on the test bursts.",
}
COMMON_FLAGS = """
The link
  --task=NAME                  The whole scenario of a standard task, such as spot or set3.
  --scenario.KEY=VALUE         One key of the scenario, such as --scenario.snr_db=0.
  --data.captures=FILE         Your own captures, in place of simulated bursts.

The run
  --config=FILE                A YAML file with values for any flags, such as conf/lamp.yaml.
  --run_name=NAME              Write to runs/NAME. If not set, the name is the date and time.
  --trainer.accelerator=cpu    The hardware. If not set, a GPU is used if there is one.
  --allow_import               Import the classes that a checkpoint names. This runs their code.

More
  --help=all                   Every flag with its default, including those of Lightning's Trainer.
  --print_config               Print every setting as YAML, and exit."""
FIT_FLAGS = """
The receiver
  --model.kind=NAME            unrolled (the default), soft-ic, lamp, ... or your own FILE.py:Class.
  --model.args='{layers: 4}'   The arguments of its constructor. For unrolled, use --model.network.KEY.
  --model.operator=NAME        What the layers assume of the signal. The default is the paper's `taps`.
  --model.start_from=MODEL     Start from the weights of a shipped model or of a run.

The training
  --trainer.max_epochs=10      The number of epochs.
  --data.train_bursts=160      The number of new bursts in each epoch.
  --data.batch_size=2          The number of bursts in a step.
  --model.layer_rate=0.02      Adam's learning rate for the layers.
  --seed_everything=0          The seed of the initial weights and the training bursts.
  --ckpt_path=RUN              Resume a run, with its settings."""
EVALUATION_FLAGS = """
The receiver
  --ckpt_path=MODEL            A shipped model, a checkpoint or a run's folder. It brings its settings.
  --data.validation_bursts=64  The number of bursts for `validate`.
  --data.test_bursts=500       The number of bursts for `test`."""


def run(arguments: list[str]) -> None:
    """Run `fit`, `validate` or `test`, the first of the arguments."""
    command, flags = arguments[0], read_flags(arguments[1:])
    if "--help" in flags.requests:
        own = FIT_FLAGS if command == "fit" else EVALUATION_FLAGS
        print(f"usage: unfold {command} [--FLAG=VALUE ...]\n\n{SUMMARIES[command]}", own, COMMON_FLAGS, sep="\n")
        return
    from unfold.commands.train_run import run_trainer

    run_trainer(command, flags)
