"""Training the start network from a config."""

import contextlib
import json
import logging
import math
import os
import time
import tomllib
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only

from torchspec import launcher
from torchspec.devices import working_device
from torchspec.errors import InputError, check_choice, check_count, check_number
from torchspec.ml import checkpoints
from torchspec.ml.lightning_modules import SimulatedDataModule, StartModule, data_settings

_DEFAULTS: dict[str, Any] = {
    "log_dir": None,
    "seed": 0,
    "epochs": 30,
    "max_minutes": math.inf,
    "learning_rate": 0.005,
    "network": {},
    "data": {},
}
_FREE_ON_RESUME = ("log_dir", "epochs", "max_minutes")
_RECIPE, _LOCK = "torchspec_recipe", "training.lock"


def _read_config(config: Any) -> dict[str, Any]:
    name = "start_network"
    if isinstance(config, str | os.PathLike):
        path = Path(config)
        try:
            name, config = path.stem, tomllib.loads(path.read_text("utf-8-sig"))
        except (OSError, ValueError) as error:
            raise InputError(f"The config {path} cannot be read as TOML: {error}") from None
    if not isinstance(config, Mapping):
        raise InputError(f"The config must be a TOML file's path or a dict, not a {type(config).__name__}.")
    for key in config:
        check_choice("training setting", key, _DEFAULTS)
    settings: dict[str, Any] = _DEFAULTS | {"log_dir": Path("runs", name)} | dict(config)
    for table, known in (("network", ["width", "max_peaks"]), ("data", data_settings())):
        if not isinstance(settings[table], Mapping):
            raise InputError(f"{table} must be a table of settings, not {settings[table]!r}.")
        for key in settings[table]:
            check_choice(f"{table} setting", key, known)
    return settings


def _recipe(settings: dict[str, Any]) -> dict[str, str]:
    """The settings that a resumed run must share with its start, as text."""
    flat = {key: value for key, value in settings.items() if key not in (*_FREE_ON_RESUME, "network", "data")}
    flat |= {
        f"{table}.{key}": value for table in ("network", "data") for key, value in settings[table].items()
    }
    return {key: json.dumps(value, default=lambda other: type(other).__name__) for key, value in flat.items()}


def _epochs_done(path: Path, recipe: dict[str, str]) -> int:
    content = checkpoints.read_checkpoint(path)[1]
    earlier = content.get(_RECIPE, {})
    changed = sorted(key for key in recipe.keys() | earlier.keys() if recipe.get(key) != earlier.get(key))
    if changed:
        raise InputError(
            f"{path} is from a training with another {', '.join(changed)}, so it cannot be resumed. Choose "
            "another log_dir, or overwrite it."
        )
    return int(content["epoch"]) + 1


class _EpochEnd(lightning.Callback):
    """Saves after every epoch, and stops before one that would run past the deadline."""

    def __init__(self, path: Path, recipe: dict[str, str], deadline: float, progress: bool) -> None:
        self.path, self.recipe, self.deadline, self.progress = path, recipe, deadline, progress

    def on_train_epoch_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        self.began = time.monotonic()

    def on_save_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint[_RECIPE] = self.recipe

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        loss, accuracy = (
            float(trainer.callback_metrics[f"validation/{n}"]) for n in ("loss", "count_accuracy")
        )
        if not math.isfinite(loss):
            raise InputError("The training diverged: its loss is not finite. Lower learning_rate.")
        partial = self.path.with_suffix(".partial")  # so that an interruption leaves the last one whole
        trainer.save_checkpoint(partial)
        partial.replace(self.path)
        now, done = time.monotonic(), trainer.current_epoch + 1
        trainer.should_stop = done != trainer.max_epochs and 2 * now - self.began > self.deadline
        if self.progress:
            note = "; out of time, run again to go on" if trainer.should_stop else ""
            print(
                f"epoch {done} of {trainer.max_epochs}: validation loss {loss:.3f}, count right for "
                f"{accuracy:.1%}{note}",
                flush=True,
            )


@contextlib.contextmanager
def _quiet_lightning() -> Iterator[None]:
    logs = {log: log.level for log in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric"))}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(does not have many workers|LeafSpec|available but not used)")
        try:
            for log in logs:
                log.setLevel(logging.WARNING)
            yield
        finally:
            for log, level in logs.items():
                log.setLevel(level)


@contextlib.contextmanager
def _alone() -> Iterator[LightningEnvironment]:
    """Lightning would take a cluster's other processes for partners, and log only in the first."""
    rank, rank_zero_only.rank = rank_zero_only.rank, 0
    names = ("RANK", "LOCAL_RANK", "NODE_RANK", "GROUP_RANK")
    hidden = {name: os.environ.pop(name) for name in names if name in os.environ}
    try:
        yield LightningEnvironment()
    finally:
        os.environ.update(hidden)
        rank_zero_only.rank = rank


@contextlib.contextmanager
def _own_folder(folder: Any) -> Iterator[tuple[Path, bool]]:
    """The folder, and whether another process of this cluster job had it first."""
    try:
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(folder / _LOCK)
        try:
            held, waited = lock.acquire(timeout=0), False
        except filelock.Timeout:
            if launcher.place().size == 1:
                raise
            held, waited = lock.acquire(), True
    except filelock.Timeout:
        raise InputError(f"Another training is writing to {folder}. Choose another log_dir.") from None
    except (OSError, TypeError, ValueError) as error:
        raise InputError(f"The log_dir {folder} cannot be written to: {error}") from None
    with held:
        yield folder, waited


def _hardware(device: Any) -> dict[str, Any]:
    if device is None:
        return {"accelerator": "cuda" if torch.cuda.is_available() else "cpu", "devices": 1}
    device = working_device(device, torch.empty(0))
    return {"accelerator": device.type, "devices": 1 if device.type == "cpu" else [device.index or 0]}


def train(
    config: str | os.PathLike[str] | Mapping[str, Any],
    *,
    log_dir: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    device: Any = None,
    progress: bool = True,
) -> Path:
    """Trains the start network, or resumes its training, and returns the checkpoint's path.

    Args:
        config: A TOML file's path, or the same as a dict.
        log_dir: Gets `last.ckpt` after every epoch, and TensorBoard's logs. By default the config's, or
            `runs/` and the config file's name.
        overwrite: Start afresh, even if `log_dir` holds a checkpoint.
        device: By default a CUDA GPU if there is one.
        progress: Print a line for each epoch.

    Raises:
        InputError: The config cannot be used, or `log_dir` holds the checkpoint of other settings.

    The config's settings, with their defaults:

    - `epochs` (30), `learning_rate` (0.005), `seed` (0) and `log_dir`.
    - `max_minutes` (none) stops before an epoch that would run past it.
    - `[network]` has `width` (16) and `max_peaks` (8).
    - `[data]` has `batch_size` (64), `batches` in an epoch (250), `validation_batches` (16), and the ranges
      of `SimulatedSpectra`.

    Only `epochs` and `max_minutes` may change when a run is resumed. For a Lightning `Trainer` of your own,
    use `StartModule` and `SimulatedDataModule`.
    """
    began, settings = time.monotonic(), _read_config(config)
    epochs = check_count("epochs", settings["epochs"], 1)
    seed = check_count("seed", settings["seed"], 0, 2**32)
    deadline = began + 60 * check_number("max_minutes", settings["max_minutes"], 0)
    data, hardware = SimulatedDataModule(seed=seed, **settings["data"]), _hardware(device)
    with torch.random.fork_rng(devices=[]), _quiet_lightning():
        torch.default_generator.manual_seed(seed)
        module = StartModule(**settings["network"], learning_rate=settings["learning_rate"])
        with _own_folder(settings["log_dir"] if log_dir is None else log_dir) as (folder, waited):
            path, recipe = folder / "last.ckpt", _recipe(settings)
            resume = path.exists() and (waited or not overwrite)
            done = _epochs_done(path, recipe) if resume else 0
            if progress and resume:
                print(f"{path} has {done} of {epochs} epochs", flush=True)
            if done >= epochs or (waited and resume):
                return path
            with _alone() as environment:
                trainer = lightning.Trainer(
                    max_epochs=epochs,
                    logger=TensorBoardLogger(folder, name="tensorboard", default_hp_metric=False),
                    callbacks=[_EpochEnd(path, recipe, deadline, progress)],
                    log_every_n_steps=min(25, data.batches),
                    num_sanity_val_steps=0,
                    enable_checkpointing=False,
                    enable_progress_bar=False,
                    enable_model_summary=False,
                    plugins=[environment],
                    **hardware,
                )
                trainer.fit(module, datamodule=data, ckpt_path=path if resume else None, weights_only=True)
    return path
