r"""Whether two printed formulas mean the same, though their terms are in another order.

Each is parsed, never run, and evaluated exactly at one point in the integers modulo a large prime.
Two rational functions that agree there are equal, but for a chance of about 1e-16. Any other
function gives a hash of its name and its arguments' values. What is not understood must match.

>>> same_latex(r"\frac{a - b}{c} + e^{- t}", r"e^{- t} - \frac{b - a}{c}")
True
>>> same_text("R0 = beta/(gamma + mu)", "R0 = beta/(gamma - mu)")
False
"""

import ast
import hashlib
import itertools
import re
from collections.abc import Callable
from fractions import Fraction
from typing import Any

_PRIME = 2**61 - 1
_TOKEN = re.compile(
    r"\s+|\\(?:text\w*|math[a-z]+|operatorname|begin|end)\{[^{}]*\}|\\(?:left|right)(?:\\[{}|]|\\[a-z]+|.)"
    r"|\\[a-zA-Z]+|\\.|\d+\.?\d*|[^\W\d_]+|.",
    re.S,
)
_SYMBOL = re.compile(
    r"[^\W\d_]+|\\(?:math[a-z]+|operatorname)\{.*|\\(?:var)?(?i:alpha|beta|gamma|delta|epsilon|zeta|"
    r"eta|theta|iota|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|upsilon|phi|chi|psi|omega|ell|infty)"
)
_IDLE = {r"\displaystyle", r"\,", r"\;", r"\!", "\\ ", r"\limits"}
_OPERATORS = {r"\sum", r"\prod", r"\int", r"\iint", r"\iiint", r"\lim"}
_UNORDERED = {r"\max", r"\min", r"\left\{", "Max", "Min", "Set", "Dict"}
_MATH = re.compile(r"(\$\$.+?\$\$|\$[^$]+\$|\\\[.+?\\\]|\\\(.+?\\\))", re.S)
_BETWEEN = re.compile(r"(</?[a-z][^<>]*>|\s{2,}|\n|: | = |; )")


def _hashed(*parts: Any) -> int:
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:16]) % _PRIME


def _number(text: str) -> int:
    value = Fraction(text)
    return value.numerator * pow(value.denominator, -1, _PRIME) % _PRIME


def _power(base: int, exponent: int) -> int:
    size = min(exponent, _PRIME - exponent)
    value = pow(base, size, _PRIME) if size < 10**6 else _hashed("^", base, size)
    return value if size == exponent else pow(value, -1, _PRIME)


class _Latex:
    """A reader of LaTeX, as SymPy writes it."""

    def __init__(self, text: str, ordered: bool) -> None:
        self._ordered = ordered
        tokens = ["", *_TOKEN.findall(text)]
        # A bracket that touches a name holds its arguments; after a space, it is a factor.
        pairs = [(x, not before.isspace()) for before, x in itertools.pairwise(tokens)]
        self._rest = [("", False), *(x for x in pairs[::-1] if x[0].strip() and x[0] not in _IDLE)]

    def _peek(self, ahead: int = 0) -> str:
        return self._rest[-1 - min(ahead, len(self._rest) - 1)][0]

    def _take(self) -> str:
        if not self._peek():
            raise ValueError("the formula ends too soon")
        return self._rest.pop()[0]

    def sequence(self) -> list:
        """Return the values of the sums, and the words between them, up to a closing bracket."""
        parts: list = []
        while self._peek() and not re.fullmatch(r"[})\]]|\\right.*|\\end\{.*", self._peek()):
            starts = self._is_factor() or self._peek() in ("+", "-")
            parts.append(self._sum() if starts else self._take())
        return parts

    def whole(self) -> list:
        """Return the parts of all the text."""
        parts = self.sequence()
        while self._peek():
            parts += [self._take(), *self.sequence()]
        return parts

    def _is_factor(self) -> bool:
        token = self._peek()
        applied = re.fullmatch(r"\\[a-zA-Z]+", token) and self._peek(1) in ("{", "^", r"\left(")
        opens = re.fullmatch(r"[{(\[]|\d.*|\\left(\W+|\\l\w+)|\\begin\{.*|\\sqrt", token)
        touches = len(self._rest) > 1 and self._rest[-2][1]
        return bool(
            opens or _SYMBOL.fullmatch(token) or token in _OPERATORS or (applied and touches)
        )

    def _sum(self) -> int:
        total, sign, numbers = 0, 1, []
        while True:
            while self._peek() in ("+", "-"):
                sign *= -1 if self._take() == "-" else 1
            first, left = self._peek(), len(self._rest)
            total, sign = (total + sign * self._product()) % _PRIME, 1
            numbers += [first] * (len(self._rest) == left - 1 and first[0].isdecimal())
            if self._peek() not in ("+", "-"):
                # SymPy would have added two numbers up, so 3 - 5 is a range.
                return _hashed(total, numbers) if len(numbers) > 1 else total

    def _product(self) -> int:
        value, matrices = 1, 0
        while True:
            is_matrix = self._peek().startswith((r"\left[", r"\mathbf"))
            is_matrix |= self._ordered and not self._peek()[:1].isdecimal()
            factor = self._factor()
            value = value * (_hashed(matrices, factor) if is_matrix else factor) % _PRIME
            matrices += is_matrix  # whose order matters
            if self._peek() == "/":
                self._take()
                value = value * pow(self._factor(), -1, _PRIME) % _PRIME
            if self._peek() in (r"\cdot", r"\times"):
                self._take()
            elif not self._is_factor():
                return value

    def _bracket(self) -> tuple[str, list, str]:
        return self._take(), self.sequence(), self._take()

    def _argument(self) -> int:
        return self._group() if self._peek() == "{" else self._plain(self._take())

    def _plain(self, token: str) -> int:
        return _number(token) if token[0].isdecimal() else _hashed(token)

    def _group(self, function: str = "") -> int:
        opening, parts, closing = self._bracket()
        single = len(parts) == 1 and isinstance(parts[0], int)
        if single and (opening, closing) in [("{", "}"), ("(", ")"), (r"\left(", r"\right)")]:
            return parts[0]
        if single and opening == r"\left|":
            parts = [min(parts[0], _PRIME - parts[0])]
        if {function, opening} & _UNORDERED:
            runs = itertools.groupby(parts, lambda part: part == ",")
            parts = sorted(repr([*run]) for _, run in runs)
        return _hashed(opening, parts, closing)

    def _scripts(self) -> dict[str, int]:
        scripts = {}
        while self._peek() in ("_", "^"):
            mark = self._take()
            scripts[mark] = self._argument()
        return scripts

    def _fraction(self) -> int:
        derivative = self._peek(1) in ("d", r"\partial")
        begin = len(self._rest)
        names = [token for token, _ in self._rest]
        above, below = self._argument(), self._argument()
        written = names[len(self._rest) : begin]
        if derivative and written.count(written[-2]) > 1 and self._is_factor():
            return _hashed(written, self._factor())
        return above * pow(below, -1, _PRIME) % _PRIME

    def _factor(self) -> int:
        token, scripts = self._peek(), {}
        if not self._is_factor():
            raise ValueError(f"{token!r} begins no factor")
        if token in _OPERATORS:
            return _hashed(self._take(), sorted(self._scripts().items()), self._product())
        if re.fullmatch(r"\\[dt]?frac", token):
            self._take()
            value = self._fraction()
        elif token == r"\sqrt":
            self._take()
            root = self._bracket()[1][0] if self._peek() == "[" else 2
            value = _power(self._argument(), pow(root, -1, _PRIME))
        elif re.match(r"[{(\[]|\\left|\\begin", token):
            value = self._group()
        elif token[0].isdecimal():
            value = _number(self._take())
        else:
            name, scripts, arguments = self._take(), self._scripts(), []
            while self._rest[-1][1] and self._peek() in ("{", "(", "[", r"\left(", r"\left["):
                arguments.append(self._group(name))
            value = _hashed(name, scripts.pop("_", None), arguments)
        while scripts or (scripts := self._scripts()) or self._peek() in ("!", "'"):
            if "_" in scripts or not scripts:
                value = _hashed(value, scripts.pop("_") if scripts else self._take())
            if "^" in scripts:
                value = _power(value, scripts.pop("^"))
        return value


def _python(node: Any) -> int:
    """Return the value of a formula as `str` writes it."""
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        return _number(repr(node.value))
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return -_python(node.operand) % _PRIME
    if isinstance(node, ast.BinOp):
        a, b = _python(node.left), _python(node.right)
        rules: dict[type, Callable[[], int]] = {
            ast.Add: lambda: a + b,
            ast.Sub: lambda: a - b,
            ast.Mult: lambda: a * b,
            ast.Div: lambda: a * pow(b, -1, _PRIME),
            ast.Pow: lambda: _power(a, b),
        }
        return rules.get(type(node.op), lambda: _hashed(ast.dump(node.op), a, b))() % _PRIME
    if isinstance(node, ast.Name | ast.Constant | ast.Attribute | ast.keyword):
        return _hashed(ast.dump(node))
    name = ast.unparse(node.func) if isinstance(node, ast.Call) else type(node).__name__
    parts = list(map(_python, ast.iter_child_nodes(node)))
    if name == "exp" and len(parts) == 2:
        return _power(_hashed("e"), parts[1])
    if isinstance(node, ast.Dict):
        parts = list(map(_hashed, parts, parts[len(node.keys) :]))
    return _hashed(name, sorted(parts) if name in _UNORDERED else parts)


def _equal(meaning: Callable[[str], Any], old: str, new: str) -> bool:
    try:
        return meaning(old) == meaning(new)
    except (ValueError, SyntaxError, TypeError, IndexError, RecursionError, MemoryError):
        return False


def same_latex(old: str, new: str, ordered: bool = False) -> bool:
    """Return whether two pieces of LaTeX mean the same. If `ordered`, factors do not commute."""
    ordered |= bool(re.search(r"\^(\{-1\}|\{?(T|\\top)\b)", old + new))  # matrices
    return old == new or _equal(lambda text: _Latex(text, ordered).whole(), old, new)


def _same_piece(old: str, new: str) -> bool:
    """Return whether two phrases are the same words around formulas that mean the same."""
    a, b = old.split(), new.split()
    if a == b:
        return True
    # Only what SymPy might print, and so not a label such as north-south, or 3 - 5 for 7 - 9.
    numbers = [sorted(re.findall(r"[\d.]+", text)) for text in (old, new)]
    if numbers[0] != numbers[1] or not all(re.search(r" [-+] |\*|/", x) for x in (old, new)):
        return False
    lead, tail = (
        len([*itertools.takewhile(lambda pair: pair[0] == pair[1], zip(x, y, strict=False))])
        for x, y in [(a, b), (a[::-1], b[::-1])]
    )

    def meaning(text: str) -> int:
        if not re.search("[A-Za-z]", text):
            raise ValueError("it has no symbol")
        return _python(ast.parse(re.sub(r"\blambda\b", "lamda", text), mode="eval").body)

    return any(
        _equal(meaning, " ".join(a[i : len(a) - j]), " ".join(b[i : len(b) - j]))
        for i, j in itertools.product(range(min(lead, 20) + 1), range(min(tail, 20) + 1))
        if not {*a[i - 1 : i], *a[len(a) - j :][:1]} & {"+", "-", "*", "/", "**"}
    )


def same_text(old: str, new: str) -> bool:
    """Return whether two texts differ only in the form of their formulas, in LaTeX or not."""
    if old == new:
        return True
    pairs = list(itertools.zip_longest(_MATH.split(old), _MATH.split(new), fillvalue="\0"))
    if not all(same_latex(a.strip("$"), b.strip("$")) for a, b in pairs[1::2]):
        return False
    pieces = [
        (a, b)
        for texts in pairs[::2]
        for a, b in itertools.zip_longest(*map(_BETWEEN.split, texts), fillvalue="\0")
    ]
    changed = any(a.split() != b.split() for a, b in pairs[1::2] + pieces)
    return changed and all(_same_piece(a, b) for a, b in pieces)
