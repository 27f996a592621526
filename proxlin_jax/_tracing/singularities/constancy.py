"""Proving that entries of a program's values do not change when the unknowns move a little.

The rules are conservative: they may miss a constant, but never report a false one. So a value that
is 0 only at the current point, like `norm(p - anchor)` at `p = anchor`, is not a constant.
"""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp

from ..expressions import Node, in_order
from ..primitives import COMPARISONS, INDEXING, REARRANGING, apply, names
from .masks import Mask, both, either, filled, outside, where

_EXPONENTIALS = names("exp exp2 expm1 cosh sinh")
# For each primitive with a pole: the position of the operand, and its modulus at the pole.
_POLES = {"div": (1, 0), "log": (0, 0), "rsqrt": (0, 0), "pow": (0, 0), "integer_pow": (0, 0)}
_POLES |= dict.fromkeys(("log1p", "atanh", "erf_inv"), (0, 1))
_BOUNDED = names("tanh logistic erf erfc atan sin cos sign")
_SUMS = names("reduce_sum cumsum dot_general pick")
# The primitives whose value or derivative can be NaN or infinite at arguments of moderate size.
_IRREGULAR = (
    _EXPONENTIALS
    | set(_POLES)
    | names("sqrt cbrt acos asin acosh atan2 lgamma digamma igamma igammac xlogy()")
)


class Facts(NamedTuple):
    """What is known of one value.

    Attributes:
        constant: The entries that are locally constant. It is `True` only if the value does not
            depend on the unknowns at all.
        pole: The entries that may be infinite at this point but finite nearby, like `1 / x` at
            `x = 0`.
        huge: Whether the value may overflow or be infinite while the arguments are moderate.
        irregular: Whether the value or a derivative may be NaN or infinite at such arguments.
    """

    constant: Mask = True
    pole: Mask = False
    huge: bool = False
    irregular: bool = False


UNKNOWN = Facts(constant=False)


class Analysis:
    """The `Facts` of every value in a program. Inputs that are not in `inputs` are constants."""

    def __init__(self, outputs: Iterable[Node], inputs: dict[Node, Facts]) -> None:
        self._facts = {
            node: facts._replace(pole=facts.pole and _infinite(node))
            for node, facts in inputs.items()
        }
        self._extend(outputs, inputs)

    def __getitem__(self, node: Node) -> Facts:
        return self._facts[node]

    def _extend(self, outputs: Iterable[Node], known: Iterable[Node]) -> None:
        for node in in_order(outputs, known):
            if node.definition is None:
                self._facts[node] = self._derive(node)
                continue
            self._extend([node.definition], node.inputs)
            facts = self[node.definition]
            # A custom rule may give a nonzero derivative even if its formula uses `stop_gradient`.
            if facts.constant is True:
                facts = facts._replace(constant=both(*(self[i].constant for i in node.inputs)))
            self._facts[node] = facts

    def _derive(self, node: Node) -> Facts:
        operands = [self[operand] for operand in node.inputs]
        singular = self._singular(node)
        huge = node.name in _EXPONENTIALS or singular is not False or any(f.huge for f in operands)
        if node.name == "pow":
            huge |= node.inputs[1].literal is None
        huge &= node.name not in _BOUNDED and (node.aval is None or node.is_of(jnp.inexact))
        is_polynomial = node.name in ("div", "integer_pow") and self._at_pole(node) is False
        irregular = node.name in _IRREGULAR and not is_polynomial
        irregular |= any(f.irregular for f in operands)
        if node.name == "stop_gradient" or all(f.constant is True for f in operands):
            return Facts(huge=huge, irregular=irregular)
        constant = self._constant(node)
        # `True` is reserved for values that do not depend on the unknowns, so use a full mask.
        constant = filled(True, node) if constant is True else constant
        return Facts(constant, self._pole(node), huge, irregular)

    def _at_pole(self, node: Node) -> Mask:
        """Return the entries at which the operation itself is infinite."""
        if node.name not in _POLES or (node.name == "integer_pow" and _power(node) >= 0):
            return False
        position, size = _POLES[node.name]
        negative = where(lambda b: b.real < 0, node.inputs[1]) if node.name == "pow" else True
        return both(where(lambda a: abs(a) == size, node.inputs[position]), negative)

    def _singular(self, node: Node) -> Mask:
        """Return the entries at which a constant operand makes the operation infinite."""
        at_pole = self._at_pole(node)
        if at_pole is False:
            return False
        return both(at_pole, self[node.inputs[_POLES[node.name][0]]].constant)

    def _pole(self, node: Node) -> Mask:
        inherited = [self[operand].pole for operand in node.inputs]
        if node.name in REARRANGING:
            return _rearranged(node, inherited)
        if node.name in _SUMS or node.name in INDEXING:
            return any(mask is not False for mask in inherited) and _infinite(node)
        if not node.is_elementwise or node.name in names("lgamma digamma polygamma zeta"):
            return _infinite(node)
        return either(*inherited, both(self._at_pole(node), outside(self._singular(node))))

    def _constant(self, node: Node) -> Mask:
        masks = [self[operand].constant for operand in node.inputs]
        if node.is_elementwise:
            return either(both(*masks), self._decided(node))
        if node.name in REARRANGING:
            return _rearranged(node, masks)
        if node.name == "dot_general":
            return self._constant_products(node)
        if not isinstance(masks[0], Node):
            return False
        if node.name == "pick":
            return Node(node.function, [masks[0]])
        if node.name == "reduce_sum":
            return Node(
                lambda mask: jnp.all(mask, node.equation.params["axes"]), [self._full(node)]
            )
        if INDEXING.get(node.name) == 1 and all(mask is True for mask in masks[1:]):
            fill = {"fill_value": False} if node.name == "gather" else {}
            function = functools.partial(apply, node.equation, **fill)
            return Node(function, [self._full(node), *node.inputs[1:]])
        return False

    def _full(self, node: Node) -> Node:
        return filled(self[node.inputs[0]].constant, node.inputs[0])

    def _constant_products(self, node: Node) -> Mask:
        """Return the entries of a product in which each varying factor multiplies a constant 0."""

        def none_meet(a: Any, b: Any) -> Any:
            a, b = a.astype(jnp.float32), b.astype(jnp.float32)
            return apply(node.equation, a, b, preferred_element_type=a.dtype) == 0

        varying = [outside(self[operand].constant) for operand in node.inputs]
        nonzero = [outside(self.fixed_at(0, operand)) for operand in node.inputs]
        if all(mask is True for mask in nonzero):
            return False
        pairs = [pair for pair in ((varying[0], nonzero[1]), (nonzero[0], varying[1])) if all(pair)]
        return both(*(Node(none_meet, list(map(filled, pair, node.inputs))) for pair in pairs))

    def fixed_at(self, value: float, node: Node) -> Mask:
        """Return the entries that are locally constant with this value."""
        return both(self[node].constant, where(lambda a: a == value, node))

    def fixed_at_infinity(self, node: Node) -> Mask:
        """Return the entries that are infinite here and nearby."""
        facts = self[node]
        return both(facts.huge, outside(facts.pole), _infinite(node))

    def vanishing_power(self, node: Node) -> Mask:
        """Return the entries at which an infinite base or exponent keeps a power at 0."""
        return both(
            either(*map(self.fixed_at_infinity, node.inputs)), where(lambda y: y == 0, node)
        )

    def _decided(self, node: Node) -> Mask:
        """Return the entries that are constant although an operand varies."""
        name, (a, b) = node.name, (node.inputs[0], node.inputs[-1])
        if name == "mul":
            return either(self.fixed_at(0, a), self.fixed_at(0, b))
        if name == "div":
            return either(both(self.fixed_at(0, a), where(lambda b: b != 0, b)), self._limit(node))
        if name == "pow":
            vanishes = both(self.fixed_at(0, a), where(lambda b: b.real > 0, b))
            return either(vanishes, self.fixed_at(1, a), self.vanishing_power(node))
        if name in COMPARISONS:
            return where(lambda a, b: a != b, a, b)
        if name in ("max", "min", "select_n"):
            # The result is constant if the chosen operand is, and the choice is the same nearby.
            first = int(name == "select_n")
            choices = range(first, len(node.inputs))
            kept = (both(self[node.inputs[k]].constant, chosen(node, k)) for k in choices)
            return both(either(*kept), self[a].constant if first else True)
        return self._limit(node)

    def _limit(self, node: Node) -> Mask:
        """Return the entries at which a function has reached its limit in floating point."""
        if node.name == "exp":
            return both(where(lambda y: y == 0, node), outside(self[node.inputs[0]].pole))
        if node.name in ("tanh", "erf", "logistic"):
            low = 0 if node.name == "logistic" else -1
            saturated = where(lambda y: (y == low) | (y == 1), node)
            return both(saturated, outside(self[node.inputs[0]].pole))
        position = levelling_operand(node)
        return False if position is None else self.fixed_at_infinity(node.inputs[position])


def levelling_operand(node: Node) -> int | None:
    """Return the position of the operand, if any, whose growth may make the result level off.

    Examples are the argument of `tanh` and the denominator of a quotient.
    """
    if not node.is_of(jnp.floating):
        return None
    if node.name == "div":
        return 1
    levels = node.name in names("exp exp2 expm1 pow rsqrt tanh logistic erf erfc atan")
    return 0 if levels or (node.name == "integer_pow" and _power(node) < 0) else None


def chosen(node: Node, position: int) -> Mask:
    """Return the entries at which a `select_n`, `max` or `min` takes this operand, with no tie."""
    if node.name == "select_n":
        return where(lambda which: which == which.dtype.type(position - 1), node.inputs[0])
    pair = node.inputs[position], node.inputs[1 - position]
    return where(lambda a, b: a > b if node.name == "max" else a < b, *pair)


def _infinite(node: Node) -> Mask:
    """Return the infinite entries, or `True` for an operation with several results."""
    if node.aval is None:
        return True
    return node.is_of(jnp.inexact) and where(lambda a: abs(a) == jnp.inf, node)


def _power(node: Node) -> int:
    return int(node.equation.params["y"])


def _rearranged(node: Node, masks: list[Mask]) -> Mask:
    if all(mask is masks[0] for mask in masks) and isinstance(masks[0], bool):
        return masks[0]
    return Node(node.function, list(map(filled, masks, node.inputs)))
