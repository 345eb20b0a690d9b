"""A wandb logger that never prompts."""

import os
import sys
from pathlib import Path
from typing import Any

import wandb
from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.utilities import rank_zero_only
from wandb.sdk.lib.wbauth import read_netrc_auth

from unfold.errors import warn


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


def wandb_logger(folder: Path) -> WandbLogger:
    """Online if the user is logged in, else offline with a hint."""
    mode = wandb_settings().mode
    if mode not in ("offline", "dryrun", "disabled") and not logged_in():
        mode = "offline"
        hint = f"wandb is offline: run `wandb login` to watch live, or `wandb sync {folder}/wandb/latest-run`."
        rank_zero_only(lambda: print(hint, file=sys.stderr))()
    options: dict[str, Any] = {"mode": mode, "settings": {"quiet": True, "silent": mode == "offline"}}
    logger = WandbLogger(
        name=folder.name, save_dir=folder, project=os.environ.get("WANDB_PROJECT", "leo-unfold"), **options
    )
    logger._wandb_init.pop("anonymous", None)  # Lightning always passes it, and wandb warns that it is obsolete
    return logger
