"""One HTML file that needs no network and runs no script. Every piece of a model's text is escaped."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from html import escape
from pathlib import PurePath

import lundberg
from lundberg.api.display.plots import image_tag
from lundberg.api.errors import InternalError, LundbergError
from lundberg.api.model import Model
from lundberg.api.queries.elasticity.ranking import Sensitivity
from lundberg.api.result import Result, param_text
from lundberg.api.settings import Settings
from lundberg.api.tables import Sweep
from lundberg.api.writing.markup import table

_MOST_PATH_PLOTS = 3
_PATH_SECONDS = 10.0
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { margin-bottom: 0 } h1 + p { color: #57606a; margin-top: 0 }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #d0d7de }
pre { font: 13px/1.45 ui-monospace, monospace; background: #f6f8fa; padding: .8rem 1rem; border-radius: 6px;
      white-space: pre-wrap; overflow-wrap: anywhere }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums; margin: 1rem 0 }
th, td { padding: .3rem 1.1rem .3rem 0; border-bottom: 1px solid #e4e8ec; vertical-align: top }
.warning { border-left: 4px solid #bf8700; background: #fff8c5; padding: .4rem .8rem; white-space: pre-wrap }
pre.warning { border-radius: 0 }
img { display: block; max-height: 60rem; margin: 1rem 0 }
"""


def report_html(
    model: Model,
    results: Sweep,
    settings: Settings,
    command: str,
    derive: bool = True,
    sensitivities: Sequence[Sensitivity] = (),
) -> str:
    """Without `derive`, as after Ctrl-C, it leaves out the parts that need the compiler or more paths."""
    queries = list(dict.fromkeys(result.query for result in results))
    title = escape(PurePath(model.source.path).name)
    params = [(name, param_text(value)) for name, value in model.params.items() if name not in results.over]
    sections = {
        "Results": _results(results),
        "What matters most": "".join(_elasticities(each) for each in sensitivities if each),
        "Model": f"<pre>{escape(model.source.text)}</pre>" + (table(("param", "value"), params) if params else ""),
    }
    if derive:
        shown, where = _example_point(model, results)
        sections["How the event happens"] = _path_plots(shown, results, settings.seed, where)
        sections["Checks"] = where + _attempt(lambda: _checks(shown, queries, settings.method))
        sections["Derivation"] = where + "".join(
            _attempt(partial(_derivation, shown, query, settings.tilt)) for query in queries
        )
    sections["To reproduce"] = f"<pre>{escape(command)}</pre>"
    body = "".join(f"<h2>{heading}</h2>\n{content}\n" for heading, content in sections.items() if content)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{title}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{title}</h1><p>Lundberg {lundberg.__version__}, seed {settings.seed}</p>\n{body}</body></html>\n"
    )


def _results(results: Sweep) -> str:
    parts = [table(*results.cells())]
    troubled: dict[str, list[Result]] = {}
    for result in results:
        for text in _troubles(result):
            troubled.setdefault(text, []).append(result)
    for text, (first, *others) in troubled.items():
        subject = results.label(first) + (f", and {len(others)} more" if others else "")
        parts.append(_warning(f"{subject}:\n{text}" if "\n" in text else f"{subject}: {text}"))
    if results.over:
        parts.append(image_tag(results.plot(), f"The results against {', '.join(results.over)}"))
    return "\n".join(parts)


def _elasticities(sensitivity: Sensitivity) -> str:
    picture = image_tag(sensitivity.plot(), f"The elasticity of {sensitivity.result.query} in each param")
    troubles = (_warning(f"{result.query}: {text}") for result in sensitivity.values() for text in _troubles(result))
    return picture + table(*sensitivity.cells()) + "".join(troubles)


def _troubles(result: Result) -> Iterator[str]:
    yield from result.warnings
    if result.error:
        yield str(result.error)


def _example_point(model: Model, results: Sweep) -> tuple[Model, str]:
    """The model at a sweep's first good point, and a paragraph that says so."""
    good = next((result for result in results if not result.error), None)
    if good is None or not results.over:
        return model, ""
    shown = model.with_params(**{name: good.params[name] for name in results.over})
    return shown, f"<p>At {escape(results.point(good))}.</p>"


def _path_plots(model: Model, results: Sweep, seed: int, where: str) -> str:
    possible = dict.fromkeys(result.query for result in results if result.is_probability and result.log10 is not None)

    def plot(query: str) -> str:
        sample = model.paths(query, seed=seed, max_seconds=_PATH_SECONDS)
        return image_tag(sample.plot(), f"Paths given the event of {query}") + "".join(map(_warning, sample.warnings))

    plots = [_attempt(partial(plot, query)) for query in list(possible)[:_MOST_PATH_PLOTS]]
    return where + "".join(plots) if plots else ""


def _checks(model: Model, queries: list[str], method: str) -> str:
    """A verdict that several queries share stands once."""
    shared: dict[tuple[str, str, str], list[str]] = {}
    for check in model.check(*queries, method=method):
        shared.setdefault((check.name, check.status, check.detail), []).append(check.query)
    rows = ((", ".join(names), *verdict) for verdict, names in shared.items())
    return table(("queries", "assumption", "status", "detail"), rows)


def _derivation(model: Model, query: str, tilt: tuple[float, ...] | None) -> str:
    return model.explain(query, tilt)._repr_html_()


def _attempt(part: Callable[[], str]) -> str:
    """A part that cannot be made says why, and the rest of the report stands."""
    try:
        return part()
    except LundbergError as error:
        return _warning(str(error))
    except Exception as error:
        return _warning(str(InternalError.of(error)))


def _warning(text: str) -> str:
    tag = "pre" if "\n" in text else "p"  # a model's error has a caret to keep in place
    return f'<{tag} class="warning">{escape(text)}</{tag}>'
