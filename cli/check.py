"""`lundberg check`."""

from dataclasses import asdict

from lundberg.api.errors import Refused
from lundberg.cli.options import Json, Method, ModelPath, Queries, Sets, open_model
from lundberg.cli.output import print_json
from lundberg.cli.progress import Bar


def check(
    model: ModelPath, query: Queries = None, sets: Sets = None, method: Method = "auto", as_json: Json = False
) -> int:
    """Test the assumptions behind each query."""
    loaded = open_model(model, sets)
    with Bar():
        checks = loaded.check(*(query or ()), method=method)
    if as_json:
        print_json({"checks": [asdict(found) for found in checks]})
    else:
        print(checks or "the model is well formed, and has no query to test")
    return Refused.exit_status if any(found.status == "fails" for found in checks) else 0
