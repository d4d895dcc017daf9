"""What other tools call our functions and laws."""

import re

SAME = {
    "Exp": "Exponential", "Gaussian": "Normal", "N": "Normal", "Categorical": "Discrete",
    "MultivariateNormal": "MvNormal", "Erlang": "Gamma", "ln": "log", "eye": "identity", "read_csv": "csv",
    "GPD": "GeneralizedPareto", "GenPareto": "GeneralizedPareto", "genpareto": "GeneralizedPareto",
    "GeneralisedPareto": "GeneralizedPareto", "gumbel_r": "Gumbel", "ExtremeValue": "Gumbel",
    "fmod": "mod", "rem": "mod", "remainder": "mod", "tg": "tan",
}  # fmt: skip

_NORMAL_CDF, _NORMAL_QUANTILE = "cdf(Normal(sd=1), x)", "quantile(Normal(sd=1), p)"
_ANY = "Gamma(shape=2, rate=1)"
_LAWS = "exp|gamma|beta|t|pois|binom|nbinom|geom|unif|lnorm|weibull|gumbel|gpd|pareto"  # as R shortens them
_SPELLINGS = (
    (r"phi|φ|pnorm|ndtr|norm(al)?_?cdf|norms?dist|norm\.(cdf|dist)", _NORMAL_CDF),
    (r"norm\.s|stats\.norm", f"{_NORMAL_CDF}` or `{_NORMAL_QUANTILE}"),  # the start of NORM.S.DIST, and the like
    (r"phi_?inv|inv_?phi|probit|qnorm|ndtri|norms?inv|norm[._](ppf|inv)", _NORMAL_QUANTILE),
    (r"erf", "2 * cdf(Normal(sd=1), sqrt(2) * x) - 1"),
    (r"erfc", "2 * cdf(Normal(sd=1), -sqrt(2) * x)"),
    (r"(\w+\.)?(sf|ccdf)|survival", f"1 - cdf({_ANY}, x)"),
    (r"(\w+\.)?isf", f"quantile({_ANY}, 1 - p)"),
    (rf"p({_LAWS})|[\w.]+\.(cdf|dist)|ecdf", f"cdf({_ANY}, x)"),
    (rf"q({_LAWS})|(\w+\.)?(ppf|icdf)|[\w.]+\.inv|inv_?cdf|percentile", f"quantile({_ANY}, p)"),
    (r"trunc(ated)?_?norm(al)?|halfnormal", "Truncated(law=Normal(sd=1), low=0)"),
    (r"gev|genextreme|fr[eé]chet", "loc + scale * (Exponential(rate=1)^(-shape) - 1) / shape"),
)


def our_spelling(name: str) -> str | None:
    """A hint for a name that stands for a whole formula here."""
    return next(
        (
            f"write `{ours}`" + ", with your own law" * (_ANY in ours)
            for pattern, ours in _SPELLINGS
            if re.fullmatch(pattern, name.lower())
        ),
        None,
    )
