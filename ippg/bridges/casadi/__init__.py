"""Models of CasADi.

statement.py  the numbers of one solve, and the keywords that they make
symbolic.py   the expressions of a model, and the functions that are built from them
"""

from __future__ import annotations

from typing import Any

from ippg.extras import import_extra


def from_casadi(nlp: Any, **arguments: Any) -> dict[str, Any]:
    """State a model of CasADi as the keywords of `minimize_ip`.

    Derivatives are exact and sparse. They are built once for a model, so a further call with
    other numbers costs little.

    Parameters
    ----------
    nlp : dict or casadi.Opti
        The dict that ``nlpsol`` takes, with the keys ``"x"``, ``"f"``, ``"g"`` and ``"p"``, in
        SX or MX. Or an ``Opti``, whose initial values and parameters are read at this call.
    **arguments
        Those of the solver's call: `x0`, `p`, `lbx`, `ubx`, `lbg`, `ubg`, `lam_x0` and `lam_g0`.
        One number stands for all entries. They override what an ``Opti`` holds. A `cache` is
        passed on.

    Returns
    -------
    keywords : dict
        For ``minimize_ip(**keywords)``, beside which `prox` and options may stand. ``res.x`` has
        the order of ``nlp["x"]`` or ``opti.x``, and ``res.y`` and ``res.y_bounds`` are CasADi's
        ``lam_g`` and ``lam_x``.

    Raises
    ------
    ImportError
        If the extra ``casadi`` is not installed.
    ValueError, TypeError
        For an integer variable, a matrix inequality, or an argument that does not fit.
    """
    import_extra("casadi", "`from_casadi`")
    from ippg.bridges.casadi.statement import state

    return state(nlp, arguments)
