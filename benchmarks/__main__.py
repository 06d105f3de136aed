"""The command: run the chosen parts, keep their results, and print them."""

import argparse
import importlib
import importlib.util
import sys
import time
import traceback
from pathlib import Path

# Each part, with what it measures and the peers that it needs.
PARTS = {
    "samples": ("100,000 draws, against torchsde and a plain Euler-Maruyama loop", ["torchsde"]),
    "densities": ("2 to 20 dimensions, against a grid, a kernel estimate and a flow", ["pde", "zuko"]),
    "maps": ("the map's own law against a flow, at one time and at twenty", ["zuko"]),
    "command": ("the whole time of the README's first command", []),
    "recipe": ("the paper's recipe against the defaults", []),
    "scaling": ("time and memory against samples, dimension and horizon", []),
    "kernel": ("the metric product's share of the matrix-multiply peak", []),
    "processes": ("one process against two, and what they exchange", []),
    "threads": ("the density by paths on one thread, on two, and on two ranks", []),
    "host": ("the share of three whole jobs that a GPU could not take over", []),
}


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description="Time lightning-gamedyn and its peers. Use a machine that is doing nothing else.",
        epilog="parts:\n" + "\n".join(f"  {name:<11}{about}" for name, (about, _) in PARTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="the parts to run (default: all)")
    parser.add_argument(
        "--quick", action="store_true", help="check that it works, at tiny sizes, in DIR/quick"
    )
    parser.add_argument(
        "--out", type=Path, default=Path("runs/benchmarks"), metavar="DIR", help="default: %(default)s"
    )
    args = parser.parse_intermixed_args(argv)
    args.parts = list(dict.fromkeys(args.parts or PARTS))
    args.out = args.out / "quick" if args.quick else args.out
    for part in args.parts:
        if part not in PARTS:
            parser.error(f"there is no part {part!r}. Choose from {', '.join(PARTS)}.")
        if missing := [peer for peer in PARTS[part][1] if importlib.util.find_spec(peer) is None]:
            parser.error(
                f"the part {part} needs to import {' and '.join(missing)}. Install the peers with "
                "pip install '.[benchmarks]', or name other parts."
            )
    try:
        args.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {args.out}: {error.strerror}. Give another --out.")
    return args


def main(argv: list[str] | None = None) -> int:
    args = parse(argv)
    # Imported late, so that --help and a mistyped part answer at once.
    from benchmarks import figure, product, results
    from benchmarks.session import Session

    session, failed = Session(args.out, args.quick), []
    product.warm_up()
    for part in args.parts:
        print(f"Running {part}", file=sys.stderr, flush=True)
        began = time.perf_counter()
        try:
            tables = importlib.import_module(f"benchmarks.parts.{part}").run(session)
        except Exception:  # the other parts are still worth having
            traceback.print_exc()
            failed.append(part)
            continue
        result = results.Result(part, results.machine(), args.quick, time.perf_counter() - began, tables)
        result.save(args.out)
        print(result.markdown(), flush=True)
        kept = results.load(args.out, PARTS)
        (args.out / "results.md").write_text("\n".join(each.markdown() for each in kept), encoding="utf-8")
        figure.draw([table for each in kept for table in each.tables], args.out / "error_against_time.png")
    if failed:
        print(
            f"Failed: {', '.join(failed)}. Any files that they have are from an earlier run.", file=sys.stderr
        )
    print(f"The results are in {args.out}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
