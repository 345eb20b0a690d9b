"""A wandb logger that never prompts, and goes offline where it cannot go online."""

import os
import sys
from pathlib import Path
from typing import Any, Literal

import wandb
from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.utilities import rank_zero_only
from wandb.sdk.lib.wbauth import read_netrc_auth

from unfold.errors import warn
from unfold.io.private_api import wandb_arguments


class OfflineIfUnreachable(WandbLogger):
    """A cluster's nodes often have the user's key, but no network."""

    @property
    def experiment(self) -> Any:
        try:
            return super().experiment
        except wandb.errors.CommError as error:
            _hint(f", because its server does not answer ({error}). Upload this run later with", str(self.save_dir))
            wandb_arguments(self)["mode"] = "offline"
            return super().experiment


def wandb_settings() -> wandb.Settings:
    """wandb's defaults, then its settings files, then the environment. Nothing is started or contacted."""
    settings = wandb.Settings(silent=True)
    settings.update_from_system_settings()
    settings.update_from_env_vars(dict(os.environ))
    return settings


def logged_in() -> bool:
    """Whether wandb would find a key for its host. Its own login would prompt for one."""
    settings = wandb_settings()
    try:
        return bool(settings.api_key or settings.identity_token_file or read_netrc_auth(host=settings.base_url))
    except wandb.errors.AuthenticationError as error:
        warn(f"wandb's stored key cannot be used: {error}")
        return False


def wandb_logger(folder: Path, log_model: Literal["all"] | bool = False) -> WandbLogger:
    """Online if the user is logged in, else offline with a hint."""
    if (mode := wandb_settings().mode) not in ("offline", "dryrun", "disabled") and not logged_in():
        mode = "offline"
        _hint(": run `wandb login` to log online, or upload this run later with", folder)
    options: dict[str, Any] = {"mode": mode, "settings": {"quiet": True, "silent": mode == "offline"}}
    project = os.environ.get("WANDB_PROJECT", "leo-unfold")
    folder = folder.absolute()  # wandb's service keeps the working folder that it was started in
    logger = OfflineIfUnreachable(name=folder.name, save_dir=folder, project=project, log_model=log_model, **options)
    wandb_arguments(logger).pop("anonymous", None)  # Lightning passes it, and wandb warns that it is obsolete
    return logger


def _hint(cause: str, folder: Path | str) -> None:
    rank_zero_only(
        lambda: print(f"wandb is offline{cause} `wandb sync {folder}/wandb/offline-run-*`.", file=sys.stderr)
    )()
