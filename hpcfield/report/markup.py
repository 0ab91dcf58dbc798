"""HTML from the report's templates. Users' text is escaped, and figures are embedded.

Matplotlib and Jinja are slow to import, so the chapters import them only when they draw.
"""

import base64
import io
import math
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jinja2 import Environment
    from matplotlib.figure import Figure


def render(template: str, **values: Any) -> str:
    """Fill in one of the files in report/templates."""
    return _environment().get_template(template).render(**values)


def as_jpeg(figure: "Figure") -> bytes:
    """Return a figure as a JPEG file."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    stream = io.BytesIO()
    figure.set_dpi(100)
    # `savefig` would draw the figure twice.
    FigureCanvasAgg(figure).print_jpg(stream, pil_kwargs={"quality": 88, "subsampling": 0})
    return stream.getvalue()


def drawn(draw: Callable[..., "Figure | None"], *arguments: Any) -> str | None:
    """Draw a figure, whatever the user's matplotlibrc says, and return it as an image's source."""
    from matplotlib import style

    with style.context("default"):
        figure = draw(*arguments)
        if figure is None:
            return None
        return f"data:image/jpeg;base64,{base64.b64encode(as_jpeg(figure)).decode()}"


def _number(value: Any, spec: str = ".3f") -> str:
    if isinstance(value, int | float) and math.isfinite(value):
        return format(value, spec).replace("-", "−")
    return "–"


def _interval(ends: list[float] | None, spec: str = ".3f") -> str:
    return f"{_number(ends[0], spec)} to {_number(ends[1], spec)}" if ends else "–"


@cache
def _environment() -> "Environment":
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {"n": _number, "interval": _interval}
    return environment
