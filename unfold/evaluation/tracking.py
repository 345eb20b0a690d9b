"""A wandb logger that never prompts, and never waits for a server that it cannot reach."""

import os
import ssl
import sys
import threading
import urllib.request
from http import HTTPStatus
from http.client import HTTPException
from pathlib import Path
from typing import Any, Literal
from urllib.error import HTTPError

import wandb
from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.utilities import rank_zero_only
from wandb.sdk.lib.wbauth import read_netrc_auth

from unfold.errors import warn
from unfold.io.private_api import wandb_arguments

PATIENCE_S = 10.0  # for a first answer from the server; wandb itself waits 90 s, and then raises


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


def server_answers(settings: wandb.Settings) -> bool:
    """Whether wandb's host answers at all, through the proxy that wandb would use. No key is sent."""
    own = {"http": settings.http_proxy, "https": settings.https_proxy}
    proxies = urllib.request.getproxies() | {scheme: url for scheme, url in own.items() if url}
    opener, answers = urllib.request.build_opener(urllib.request.ProxyHandler(proxies)), list[bool]()

    def ask() -> None:
        try:
            opener.open(urllib.request.Request(settings.base_url, method="HEAD"), timeout=PATIENCE_S).close()
            answers.append(True)
        except HTTPError as error:
            answers.append(error.code < HTTPStatus.INTERNAL_SERVER_ERROR)
        except (OSError, HTTPException) as error:  # wandb may trust a certificate that Python does not
            answers.append(isinstance(getattr(error, "reason", None), ssl.SSLCertVerificationError))

    asking = threading.Thread(target=ask, daemon=True)  # the timeout does not cover looking up the host's name
    asking.start()
    asking.join(PATIENCE_S)
    return any(answers)


def wandb_logger(folder: Path, log_model: Literal["all"] | bool = False) -> WandbLogger:
    """Online if the user is logged in and the server answers, else offline with a hint."""
    settings, cause = wandb_settings(), ""
    mode = settings.mode
    if mode not in ("offline", "dryrun", "disabled"):
        if not logged_in():
            cause = ": run `wandb login` to log online, or upload this run later with"
        elif not server_answers(settings):
            cause = f", because {settings.base_url} does not answer. On a machine that can reach it, run"
    if cause:
        mode, hint = "offline", f"wandb is offline{cause} `wandb sync {folder}/wandb/offline-run-*`."
        rank_zero_only(lambda: print(hint, file=sys.stderr))()
    options: dict[str, Any] = {"mode": mode, "settings": {"quiet": True, "silent": mode == "offline"}}
    project = os.environ.get("WANDB_PROJECT", "leo-unfold")
    folder = folder.absolute()  # wandb's service keeps the working folder that it was started in
    logger = WandbLogger(name=folder.name, save_dir=folder, project=project, log_model=log_model, **options)
    wandb_arguments(logger).pop("anonymous", None)  # Lightning passes it, and wandb warns that it is obsolete
    return logger
