"""A wandb logger that never prompts."""

import netrc
import os
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.utilities import rank_zero_info


def logged_in() -> bool:
    """Whether wandb would find a key, without asking wandb, which may prompt for one."""
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    for path in filter(None, (os.environ.get("NETRC"), str(Path.home() / ".netrc"), str(Path.home() / "_netrc"))):
        try:
            return host in netrc.netrc(path).hosts
        except (OSError, netrc.NetrcParseError):
            continue
    return False


def wandb_logger(folder: Path) -> WandbLogger:
    """Online if the user is logged in, else offline with a hint."""
    mode = os.environ.get("WANDB_MODE")
    if mode not in ("offline", "disabled") and not logged_in():
        mode = "offline"
        rank_zero_info(f"wandb is offline: run `wandb login` to watch live, or `wandb sync {folder}/wandb/latest-run`.")
    options: dict[str, Any] = {"mode": mode, "settings": {"quiet": True, "silent": mode == "offline"}}
    return WandbLogger(
        name=folder.name, save_dir=folder, project=os.environ.get("WANDB_PROJECT", "leo-unfold"), **options
    )
