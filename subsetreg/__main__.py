"""`python -m subsetreg compile` builds every kernel ahead of its first use."""

import argparse

from subsetreg.precompile import compile_all


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m subsetreg", description=__doc__)
    parser.add_argument("command", choices=["compile"])
    parser.parse_args()
    is_stored = compile_all(progress=True)
    if not all(is_stored.values()):
        parser.exit(
            1, "The kernels could not be stored. Set NUMBA_CACHE_DIR to a writable folder.\n"
        )
    print(f"{len(is_stored)} kernels are compiled and stored.")


if __name__ == "__main__":
    main()
