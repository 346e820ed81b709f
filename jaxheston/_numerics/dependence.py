"""What a function reads, from its trace."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Var


def depends_on(function: Callable[[Any], Any], example: Any) -> bool:
    """Whether its results depend on its argument. One that needs the argument's concrete value does."""
    try:
        program = jax.make_jaxpr(lambda argument: function(argument))(example).jaxpr
    except jax.errors.JAXTypeError:
        return True
    return reaches_results(program, program.invars)


def reaches_results(program: Any, arguments: Any) -> bool:
    reached = set(arguments)
    for equation in program.eqns:
        if any(isinstance(variable, Var) and variable in reached for variable in equation.invars):
            reached.update(equation.outvars)
    return any(isinstance(variable, Var) and variable in reached for variable in program.outvars)
