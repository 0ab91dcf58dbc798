"""The command that looks at input files."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option, Typer

import hpcfield
from hpcfield.cli import options as o
from hpcfield.cli.printing import print_json

app = Typer()
_PICTURE = Path("hpcfield-check.png")  # which each check with a head replaces


@app.command(rich_help_panel=o.ONE_HEAD, epilog=o.example("check m2m_ernie coil.ccd poses.csv"))
def check(
    files: Annotated[list[str], Argument(help="The input files or SimNIBS folders to check.")],
    head: Annotated[
        str | None,
        Option(
            help="The head against which the files are checked. By default it is the head among "
            "them."
        ),
    ] = None,
    picture: Annotated[
        Path | None,
        Option(
            help="The .png file for a picture of the head's tissues, cap and poses.",
            show_default=str(_PICTURE),
        ),
    ] = None,
    trust: o.TrustedChecks = None,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
) -> None:
    """Say how each input file is read, and warn of what is unlikely in it.

    Nothing is solved, so this takes seconds. The exit status is 2 if another
    command would refuse one of the files.
    """
    image = picture or _PICTURE
    before = _modified(image)
    results = hpcfield.check(
        files,
        head=head,
        picture=image,
        trust=o.checks(trust),
        overwrite=overwrite or picture is None,
    )
    written = image if _modified(image) != before else None
    if as_json:
        print_json({"files": [asdict(each) for each in results], "picture": written})
    else:
        for each in results:
            print(f"{each.file}: {each.kind}")
            lines = [("holds", each.content), ("units", each.units), ("frame", each.frame)]
            lines += [("Warning", text) for text in each.warnings]
            for label, text in [*lines, ("Error", each.error)]:
                if text:
                    print(f"  {label}: {text.removeprefix(f'{each.file}: ')}")
        if written:
            print(f"The picture is {written}.")
    if any(each.error for each in results):
        raise Exit(2)


def _modified(path: Path) -> int | None:
    return path.stat().st_mtime_ns if path.is_file() else None
