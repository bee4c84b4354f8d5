"""Run the paper's air quality study and draw its figures. Rerun to resume, or to redraw without refitting."""

import argparse
import sys
from pathlib import Path

from experiments.air_quality import airdata
from experiments.air_quality.outputs import write_outputs
from experiments.air_quality.stand_ins import stand_ins
from tmjax.base.cache import use_compilation_cache
from tmjax.base.wording import with_flags
from tmjax.errors import InputError
from tmjax.mcmc.presets import SAMPLERS

_SAMPLING = ("sampler", "chains", "warmup", "draws", "seed")


def parse(arguments: list[str] | None) -> argparse.Namespace:
    common = argparse.ArgumentParser(add_help=False)
    add = common.add_argument
    add("folder", type=Path, help="of the data")
    add("--out", type=Path, required=True, help="the folder of figures and tables, which are replaced")
    add("--fits", type=Path, default=Path("runs/air_quality"), help="the folder that keeps the fits")
    add("--only", nargs="+", metavar="NAME", help="run only these analyses")
    add("--sampler", choices=list(SAMPLERS), help="in place of the analysis's own")
    for name in _SAMPLING[1:]:
        add(f"--{name}", type=int, help="as in tmjax fit, in place of the analysis's own")
    add("--prediction-draws", type=int, help="as --draws in tmjax predict")
    add("--simulations", type=int, help="as in tmjax predict")
    parser = argparse.ArgumentParser("python -m experiments.air_quality", description=__doc__)
    routes = parser.add_subparsers(dest="route", required=True)
    airdata.add_options(routes.add_parser("airdata", parents=[common], help="on EPA's AirData daily files"))
    routes.add_parser("stand-ins", parents=[common], help="on the data sets in $TMJAX_DATA")
    return parser.parse_args(arguments)


def run(options: argparse.Namespace) -> int:
    folder = options.folder
    analyses = airdata.paper_analyses(folder, options) if options.route == "airdata" else stand_ins(folder)
    names = [analysis.name for analysis in analyses]
    if unknown := set(options.only or ()) - set(names):
        raise InputError(f"--only names {min(unknown)!r}. Choose from: {', '.join(names)}.")
    overrides = {name: getattr(options, name) for name in _SAMPLING if getattr(options, name) is not None}
    effort = {"draws": options.prediction_draws, "simulations": options.simulations}
    use_compilation_cache()
    status = 0
    for analysis in analyses:
        if analysis.name not in (options.only or names):
            continue
        print(f"{analysis.name} ...", file=sys.stderr, flush=True)
        try:
            write_outputs(
                analysis, analysis.fit(options.fits, overrides), options.out / analysis.name, effort
            )
        except (InputError, OSError) as error:
            # The other analyses do not depend on this one.
            print(f"Error: {with_flags(str(error))}", file=sys.stderr)
            status = 2
    return status


def main(arguments: list[str] | None = None) -> int:
    try:
        return run(parse(arguments))
    except InputError as error:
        print(f"Error: {with_flags(str(error))}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted. The finished fits are saved; the same command resumes.", file=sys.stderr)
        return 130


if __name__ == "__main__":
    sys.exit(main())
