"""The command line's grammar. It imports nothing heavy, so that --help is instant."""

import argparse
import functools
import json
import sys
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from .._tables.limits import MAX_COMPONENTS

CONSTANTS = {
    "c_det": "largest over smallest determinant",
    "c_shw": "largest over smallest eigenvalue within a component",
    "c_shb": "ratio of the shapes between components",
    "c": "for eigenratio, largest over smallest of all eigenvalues",
    "c_vol": "for G-CPC and G-PROP, largest over smallest volume",
    "c_sh": "for G-CPC and G-PROP, ratio of the eigenvalues within a component",
}
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " "}


class _Parser(argparse.ArgumentParser):
    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        """A list of codes or powers may begin with a minus sign, and is no flag for that."""
        words = list(sys.argv[1:] if args is None else args)
        for flag in ("--na-values", "--transform"):
            while flag in words[:-1]:
                at = words.index(flag)
                words[at : at + 2] = ["=".join(words[at : at + 2])]
        return super().parse_args(words, namespace)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"cpmbc: error: {message} (see {self.prog} --help)\n")


def _components(text: str) -> int:
    if not text.strip().isdecimal() or not 1 <= int(text) <= MAX_COMPONENTS:
        raise argparse.ArgumentTypeError(
            f"k must be a whole number from 1 to the limit of {MAX_COMPONENTS}, not {text!r}"
        )
    return int(text)


def _component_list(text: str) -> int | list[int]:
    if "," in text:
        return [_components(part) for part in text.split(",") if part]
    return _components(text)


def _word_or_numbers(words: tuple[str, ...], remedy: str, text: str) -> Any:
    if text.lower() in (*words, "none"):
        return None if text.lower() == "none" else text.lower()
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"give {remedy}, not {text!r}") from None
    return numbers if len(numbers) > 1 else numbers[0]


_resolution = functools.partial(
    _word_or_numbers, ("auto",), "a step such as 0.1, a list such as 1,0.1,0, none or auto"
)
_df = functools.partial(_word_or_numbers, ("auto",), "a number such as 4, auto or none")
_transform = functools.partial(
    _word_or_numbers, ("auto", "log"), "log, auto, none, or a power for each column such as 0,0.5,1"
)


def _subspace(text: str) -> Any:
    if text.lower() in ("auto", "columns", "none"):
        return None if text.lower() == "none" else text.lower()
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"give a number, columns, auto or none, not {text!r}")
    return int(text)


def _volume(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is no volume; give a number, or put --noise after the data"
        ) from None


def _fixed(text: str) -> Any:
    try:
        found = json.loads(text if text.lstrip().startswith("{") else Path(text).read_bytes())
    except (OSError, ValueError) as error:
        raise argparse.ArgumentTypeError(
            f'{error}; give JSON such as {{"weights": "equal"}}, or a file that holds it'
        ) from None
    if isinstance(found, dict) and isinstance(means := found.get("means"), list):
        width = max((len(mean) for mean in means if isinstance(mean, list)), default=0)
        found["means"] = [[None] * width if mean is None and width else mean for mean in means]
    return found


def _delimiter(text: str) -> str:
    if len(found := _DELIMITERS.get(text, text)) != 1:
        raise argparse.ArgumentTypeError("give one character, tab or space")
    return found


def _add_input(parser: argparse.ArgumentParser) -> Any:
    parser.add_argument(
        "data",
        metavar="DATA",
        help="a file of delimited text, xlsx, xls, parquet, Feather, npy, npz, SPSS, Stata, "
        "R data, ARFF, FCS or h5ad, perhaps compressed; - for standard input; or iris, faithful, "
        "crabs or olive",
    )
    add = parser.add_argument_group("reading the data").add_argument
    add("--columns", metavar="A,B", help="the columns to use, by name or place from 1")
    add("--drop-missing", action="store_true", help="leave out rows with missing values")
    add(
        "--missing",
        choices=("error", "marginalize"),
        help="marginalize keeps rows with missing values, and fits what was observed",
    )
    add("--na-values", metavar="A,B", help="more codes for missing, such as -999,unknown")
    add("--delimiter", type=_delimiter, metavar="CHAR", help="a character, tab or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a row names the columns")
    add("--encoding", metavar="NAME", help="such as cp1251 or shift_jis")
    add(
        "--sheet",
        "--table",
        "--embedding",
        metavar="NAME",
        help="the sheet, R object, array, member of a zip file or h5ad embedding to read",
    )
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the result as JSON")
    add("--out", metavar="DIR", help="write the report, labelled rows, model and figures there")
    return parser.add_argument


def _add_model(parser: argparse.ArgumentParser, default: str) -> None:
    add = parser.add_argument_group(
        "model (the bounds are chosen from the data unless one is given; a bound may be inf)"
    ).add_argument
    add("--model", metavar="NAME", help=f"EII to VVV, eigenratio, or 2-CPC, 3-PROP...; {default}")
    for name, meaning in CONSTANTS.items():
        add("--" + name.replace("_", "-"), type=float, metavar="C", help=meaning)
    add("--rotation", choices=("I", "E", "V"), help="coordinate, shared or free axes")


def _add_kind(parser: argparse.ArgumentParser) -> None:
    """Without these flags `cluster` chooses, so that leaving one out differs from none."""
    add = functools.partial(parser.add_argument, default=argparse.SUPPRESS)
    add(
        "--df",
        type=_df,
        metavar="DF",
        help="degrees of freedom of t components: a number, auto, or none for Gaussians",
    )
    add(
        "--transform",
        type=_transform,
        metavar="POWERS",
        help="transform the columns: log, auto, a power for each such as 0,0.5,1, or none",
    )


def _add_subspace(add: Any, default: str) -> None:
    add(
        "--subspace",
        type=_subspace,
        default=argparse.SUPPRESS,
        metavar="D",
        help="let the groups differ in only D principal components, or in chosen columns: a "
        f"number, columns, none, or auto for 10 components of more than 20 columns ({default})",
    )


def _add_max_components(add: Any, default: int) -> None:
    add(
        "-k",
        "--max-components",
        type=_component_list,
        default=default,
        metavar="K",
        help=f"try 1 to K clusters ({default}), or a list such as 3,5,7",
    )


def _add_search(parser: argparse.ArgumentParser, n_starts: int = 1000) -> None:
    add = parser.add_argument
    _add_kind(parser)
    add("--label", metavar="COLUMN", help="known groups: held out, and scored by ARI")
    add("--standardize", action="store_true", help="constrain the columns at unit variance")
    add("--trim", type=float, default=0.0, metavar="SHARE", help="leave out this share as outliers")
    add(
        "--resolution",
        type=_resolution,
        default="auto",
        metavar="STEP",
        help="to which values were rounded: one step, one for each column, none, or auto (default)",
    )
    add(
        "--noise",
        type=_volume,
        nargs="?",
        const=True,
        default=False,
        metavar="VOLUME",
        help="add a uniform component for outliers, over the data's region or this volume",
    )
    add(
        "--fixed",
        type=_fixed,
        metavar="JSON",
        help='means or weights to hold, as text or a file: {"means": [[0, 0], null], "weights": '
        '"equal"}; null leaves one free',
    )
    add("--starts", type=int, default=n_starts, metavar="N", help=f"random starts ({n_starts})")
    add("--time-limit", type=float, metavar="SECONDS", help="stop the search after this long")
    add("--seed", type=int, default=0, metavar="N", help="the same seed gives the same result (0)")
    add("--max-iter", type=int, default=1000, metavar="N", help="iterations for a start (1000)")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="cpmbc", description="Constrained model-based clustering.")
    parser.add_argument("--version", action="version", version=f"cpmbc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    cluster = command("cluster", "find the groups of a table, and choose everything else")
    _add_max_components(_add_input(cluster), 12)
    _add_subspace(cluster.add_argument, "auto")
    _add_search(cluster)

    select = command("select", "choose the number of clusters and the model")
    add = _add_input(select)
    _add_max_components(add, 9)
    add("--family", choices=("parsimonious", "eigenratio", "grouped"), default="parsimonious")
    add("--criterion", choices=("bic", "icl", "cla"), default="bic")
    add("--c-max", type=float, metavar="C", help="the largest bound (chosen from the data)")
    add("--c-shw-max", type=float, metavar="C", help="the largest bound on shapes (likewise)")
    _add_subspace(add, "none")
    _add_search(select)

    fit = command("fit", "fit one model with K clusters")
    add = _add_input(fit)
    add("-k", type=_components, required=True, metavar="K", help="the number of clusters")
    add("--by", metavar="COLUMN", help="fit the rows of each value of this column on their own")
    add("--likelihood", choices=("mixture", "classification"), default="mixture")
    add("--standard-errors", action="store_true", help="report them for weights and means")
    _add_subspace(add, "none")
    _add_search(fit)
    _add_model(fit, "VVV by default")

    test = command("test", "test k against k + 1 by the bootstrap, until one k is not rejected")
    add = _add_input(test)
    add("-k", "--max-components", type=_components, default=9, metavar="K", help="at most (9)")
    add("--replicates", type=int, default=999, metavar="N", help="for each test (999)")
    add("--level", type=float, default=0.05, metavar="P", help="stop at a larger p-value (0.05)")
    _add_search(test, 8)
    _add_model(test, "VVV by default")

    classify = command("classify", "discriminant analysis of known classes")
    add = _add_input(classify)
    add("--label", required=True, metavar="COLUMN", help="the classes; empty cells are unlabelled")
    add("--standardize", action="store_true", help="constrain the columns at unit variance")
    add("--loo", action="store_true", help="report the leave-one-out error")
    add("--cv", type=int, metavar="R", help="report the error over R random splits")
    add("--train-share", type=float, default=0.8, metavar="P", help="of a split, to fit on (0.8)")
    add("--seed", type=int, default=0, metavar="N", help="of the splits (0)")
    _add_kind(classify)
    _add_model(classify, "chosen by BIC by default")

    predict = command("predict", "label new rows with a saved model, and print them as CSV")
    predict.add_argument("saved", metavar="MODEL", help="a model.json, or the folder that holds it")
    _add_input(predict)
    return parser
