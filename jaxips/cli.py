"""The `jaxips` command: a probability or a quantile, for a built-in model or a user's."""

import argparse
import ast
import importlib.util
import inspect
import json
import math
import os
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxips import models, plot
from jaxips.methods.choice import METHODS
from jaxips.methods.estimate import estimate
from jaxips.methods.quantile import quantile
from jaxips.methods.simulate import simulate
from jaxips.model import ExternalModel, Model
from jaxips.potentials import Increment, Level
from jaxips.results.answer import Answer
from jaxips.results.estimate import Estimate
from jaxips.results.quantile import Quantile
from jaxips.results.sensitivity import entries_of
from jaxips.storage.archive import save
from jaxips.version import __version__

BUILT_IN = {
    name: getattr(models, name)
    for name in ("gaussian_walk", "pmd_fiber", "pmd_white_noise", "ornstein_uhlenbeck")
}
_UNRELIABLE = 3  # The exit status. That of a bad argument is 2.
_MOST_CACHED = 2**28  # Bytes. Beyond them, JAX drops the programs that were used least lately.


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxips",
        description="Estimate P(above <= final score < below) for a Markov chain, or the level "
        "that its final score exceeds with a given probability.",
        epilog="Example: jaxips pmd_fiber --above 7. The exit status is 0 for a reliable "
        f"estimate, {_UNRELIABLE} for one that is not, and 2 for an error.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("model", help=f"{', '.join(BUILT_IN)}, or file.py:name of a model or a function making one")
    add("--above", type=float, help="the lower bound of the event")
    add("--below", type=float, help="the upper bound of the event")
    add("--quantile", type=float, metavar="P", help="find the level exceeded with probability P")
    add("--lower", action="store_true", help="with --quantile: the level that is undershot")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="an option of the model")
    add("--method", choices=METHODS, help="how to reach the event (default auto)")
    add("--rel-error", type=float, help="the relative standard error to reach (default 0.05)")
    add("--max-model-steps", type=float, help="the budget, in steps of single particles")
    by_hand = parser.add_mutually_exclusive_group().add_argument
    by_hand("--alpha", type=float, help="use Increment(ALPHA), and do not tune")
    by_hand("--beta", type=float, help="use Level(BETA), and do not tune")
    add("--sensitivity", action="store_true", help="give d log P / d each float of model.args")
    add("--particles", type=float, help="make one run of this size; crude without --alpha/--beta")
    add("--seed", type=int, default=0, help="the seed (default 0)")
    add("--float64", action="store_true", help="compute in double precision")
    add("--json", action="store_true", help="print JSON")
    add("--save", type=Path, metavar="FILE", help="save the result, for jaxips.load")
    add("--plot", type=Path, metavar="FILE", help="draw the typical path of each way to the event")
    add("--no-cache", action="store_true", help="neither read nor keep compiled programs")
    add("--checkpoint", metavar="FOLDER", help="keep progress here; repeat the command to resume")
    add("--version", action="version", version=f"jaxips {__version__}")
    return parser


def _from_file(reference: str) -> Any:
    file, _, name = reference.rpartition(":")
    if not file or not name.isidentifier():
        raise ValueError(
            f"model must be one of {', '.join(BUILT_IN)}, or file.py:name, but got {reference!r}."
        )
    path = Path(file).resolve()
    spec = importlib.util.spec_from_file_location("jaxips_user_model", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise ValueError(f"model names {file}, which is not a Python file. Check the path.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(path.parent))  # As for a script, so that it can import its neighbours.
    spec.loader.exec_module(module)
    if not hasattr(module, name):
        found = [k for k, v in vars(module).items() if isinstance(v, Model | ExternalModel)]
        raise ValueError(
            f"{file} defines no {name!r}. Its models are: {', '.join(found) or 'none'}."
        )
    return getattr(module, name)


def _option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"--set needs NAME=VALUE, such as sigma=0.4, but got {text!r}.")
    try:
        return name.strip(), ast.literal_eval(value.strip())
    except (ValueError, SyntaxError):
        return name.strip(), value.strip()


def _model(reference: str, settings: list[str]) -> Any:
    source, options = BUILT_IN.get(reference) or _from_file(reference), dict(map(_option, settings))
    if not callable(source):
        if options:
            raise ValueError(f"--set needs a function that makes a model, and {reference} is not.")
        return source
    signature = inspect.signature(source)
    try:
        signature.bind(**options)
    except TypeError as error:
        names = ", ".join(signature.parameters) or "none"
        raise ValueError(f"--set: {reference}: {error}. Its options are: {names}.") from None
    return source(**options)


def _check(args: argparse.Namespace) -> None:
    """Refuse, before any work, what could not be finished."""
    has_event = args.above is not None or args.below is not None
    if has_event == (args.quantile is not None):
        raise ValueError("Give either an event, with --above, --below or both, or --quantile.")
    if args.lower and has_event:
        raise ValueError("--lower goes with --quantile. For a lower tail, give --below.")
    if args.method and (args.alpha is not None or args.beta is not None):
        raise ValueError("--alpha and --beta fix the potential, so drop --method.")
    if args.sensitivity and (args.particles is not None or not has_event):
        raise ValueError("--sensitivity goes with an event, so drop --quantile and --particles.")
    if args.particles is not None:
        if args.rel_error is not None or args.max_model_steps is not None:
            raise ValueError(
                "--particles fixes the size, so drop --rel-error and --max-model-steps."
            )
        if args.method or args.plot or not has_event:
            raise ValueError(
                "--particles makes one plain run, so drop --method, --plot and --quantile."
            )
    for option, file in (("--save", args.save), ("--plot", args.plot)):
        if file and (file.is_dir() or not file.absolute().parent.is_dir()):
            raise ValueError(f"{option} needs a file in a folder that exists, but got {file}.")
    if args.plot:
        kinds = _figure().canvas.get_supported_filetypes()
        if args.plot.suffix[1:].lower() not in kinds:
            raise ValueError(
                f"--plot needs a name such as ways.png or ways.pdf, but got {args.plot}."
            )


def _figure() -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ValueError(
            '--plot needs matplotlib. Install the extra plot: pip install "jaxips[plot]".'
        ) from None
    return Figure(layout="constrained")


def _keep_compiled_programs() -> None:
    """Turn on JAX's persistent cache, unless the user has set it up or it cannot be written."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(sys.platform, ".cache")
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / usual, "jaxips")
        folder.mkdir(0o700, parents=True, exist_ok=True)  # What is in it gets run.
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # The second is for a user with no home.
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", _MOST_CACHED)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _score_of(model: Any) -> Callable[..., Any]:
    """The record of one particle's score."""
    if getattr(model, "batched", False):
        as_batch = lambda state: jax.tree.map(lambda x: np.asarray(x)[None], state)
        return lambda state, t: model.score(as_batch(state), t, *model.args)[0]
    return lambda state, t: model.score(state, t, *model.args)


def _compute(model: Any, args: argparse.Namespace) -> Estimate | Quantile:
    event = {"above": args.above, "below": args.below}
    potential = None
    if args.alpha is not None or args.beta is not None:
        potential = Level(args.beta) if args.alpha is None else Increment(args.alpha)
    if args.particles is not None:
        shown = sys.stderr.isatty()
        run = simulate(
            args.seed, model, potential, args.particles, progress=shown, checkpoint=args.checkpoint
        )
        return run.probability(**event)
    names = ("rel_error", "max_model_steps", "method", "checkpoint")
    options = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
    options |= {"potential": potential or "tune", "record": args.plot and _score_of(model)}
    if args.quantile is None:
        return estimate(args.seed, model, **event, **options, sensitivity=args.sensitivity)
    return quantile(args.seed, model, args.quantile, lower=args.lower, **options)


def _as_json(result: Estimate | Quantile, model: Any, args: argparse.Namespace) -> str:
    number = lambda x: float(x) if x is not None and math.isfinite(x) else None
    numbers = lambda *names: {name: number(getattr(result, name)) for name in names}
    if isinstance(result, Quantile):
        answer: Estimate = result.answer
        question = {"quantile": args.quantile, "lower": args.lower}
        values = numbers("value", "std_error")
    else:
        answer, question = result, {"above": number(args.above), "below": number(args.below)}
        values = numbers("value", "log_value", "std_error", "rel_error")
    if isinstance(answer, Answer):
        method, steps = answer.method, int(answer.model_steps)
        ways: list[dict[str, Any]] = [{"share": float(way.share)} for way in answer.ways]
        for way, found in zip(ways, answer.ways, strict=True) if args.plot else ():
            way["path"] = [number(x) for x in np.ravel(found.path)]
    else:
        method = "crude" if args.alpha is None and args.beta is None else "selection"
        steps, ways = int(args.particles) * model.n_steps, [{"share": 1.0}] * bool(answer.n_hits)
    record = {
        "model": args.model,
        **question,
        "seed": args.seed,
        **values,
        "interval": [number(x) for x in result.interval()],
        "n_hits": int(answer.n_hits),
        "n_families": int(answer.n_families),
        "reliable": bool(result.reliable),
        "reasons": result.reasons,
        "method": method,
        "ways": ways,
        "model_steps": steps,
    }
    if isinstance(result, Answer):
        record["drivers"] = [{"name": x.name, "share": float(x.share)} for x in result.drivers]
        if result.sensitivity:
            record["sensitivity"] = [
                {"name": x.name, "value": number(x.value), "std_error": number(x.std_error)}
                for x in entries_of(result.sensitivity)
            ]
    return json.dumps(record, indent=2)


def _title(args: argparse.Namespace) -> str:
    if args.quantile is not None:
        side = "<" if args.lower else ">"
        return f"The level with P(score {side} level) <= {args.quantile:g} for {args.model}"
    low = "" if args.above is None else f"{args.above:g} <= "
    high = "" if args.below is None else f" < {args.below:g}"
    return f"P({low}score{high}) for {args.model}"


def _draw(result: Any, args: argparse.Namespace) -> None:
    answer = result.answer if isinstance(result, Quantile) else result
    if not answer.ways:
        print(f"jaxips: no particle hit the event, so {args.plot} is not drawn.", file=sys.stderr)
        return
    figure = _figure()
    ax = plot.ways(answer, ax=figure.subplots())
    for level in (args.above, args.below, None if answer is result else result.value):
        if level is not None and math.isfinite(level):
            ax.axhline(level, color="0.5", linestyle="--", linewidth=1)
    verdict = "" if result.reliable else ", NOT reliable"
    ax.set_title(
        f"{_title(args)}\n{result.value:.4g}{verdict}", fontsize="medium", parse_math=False
    )
    ax.set_ylabel("mean score, given the way")
    figure.savefig(args.plot, dpi=150)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = _parser()
    args = parser.parse_args(_join_negative_numbers(sys.argv[1:] if argv is None else argv))
    try:
        _check(args)
        if args.no_cache:
            jax.config.update("jax_enable_compilation_cache", False)
        else:
            _keep_compiled_programs()
        with jax.enable_x64(args.float64 or jax.config.values["jax_enable_x64"]):
            model = _model(args.model, args.set)
            result = _compute(model, args)
    except (ValueError, TypeError) as error:
        parser.exit(2, f"jaxips: error: {error}\n")
    text = _as_json(result, model, args) if args.json else f"{_title(args)}\n{result}"
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "replace").decode(encoding), flush=True)
    except BrokenPipeError:  # Its reader has had enough. Python would flush once more at the exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    try:
        if args.save:
            save(args.save, result)
        if args.plot:
            _draw(result, args)
    except OSError as error:
        parser.exit(2, f"jaxips: error: {error}\n")
    return 0 if result.reliable else _UNRELIABLE


def _join_negative_numbers(words: Sequence[str]) -> list[str]:
    """argparse would take -1e3 and -inf for options."""
    joined: list[str] = []
    for word in words:
        if (
            joined
            and joined[-1] in ("--above", "--below", "--alpha", "--beta", "--quantile")
            and word[:2] != "--"
        ):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
