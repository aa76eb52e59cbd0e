"""What labs call their columns, and what the cells of each kind look like.

These only find the columns. A cell is checked when it is read.
"""

import functools
import re
from collections.abc import Callable, Sequence

_QUOTES = ("'", '"', '="', "“", "‘")
#: What the reading says of a row that lists the counts of all outcomes without naming them.
IN_ORDER = "counts in the order 0…0, 0…1, …"
_SAMPLED = 200
_LONGEST_NAME = 200

# Names that settle what a column holds.
_CERTAIN = {
    "basis": "basis bases measurement_basis meas_basis pauli_basis",
    "outcome": "outcome outcomes bitstring bitstrings bit_string measurement_outcome",
    "count": "count counts coincidences coincidence_counts",
    "probability": "probability probabilities prob probs",
    "expectation": "expectation expectations expectation_value expectation_values expval exp_val",
    "exposure": "exposure exposure_time integration_time acquisition_time counting_time",
    "background": "background backgrounds accidentals dark_counts background_counts",
    "prepare": "prepare prepared",
}
# Names that do so if the cells agree, and if no column has a name from above.
_LIKELY = {
    "basis": r"paulis?(_string|_label)?|settings?|measurements?|observables?|operators?|ax[ie]s",
    "outcome": r"states?|results?|bits|readouts?|samples|memory|key|projections?|projectors?"
    r"|polari[sz]ations?|eigenvalues?|measured|ket",
    "count": r"(.*_)?(counts?|cnt|shots|freq[a-z]*|weights?|occurrences?|hits|clicks|events)(_.*)?"
    r"|n|num|number|coinc[a-z]*|value",
    "probability": r"p|(.*_)?(prob[a-z]*|populations?|fraction|percent[a-z]*)(_.*)?",
    "expectation": r"values?|mean|ev|evs|average|avg|exp|estimate|correlat[a-z]*",
    "rate": r"(.*_)?(rates?|k?cps)(_.*)?",
    "shots": r"(n|num|total|number_of)?_?(shots|samples|repetitions|repeats|reps|trials)"
    r"(_per_[a-z]+)?|total|n",
    "error": r"(std|standard)?_?(err|error)|stds?|sem|sigma|uncertainty",
    "sites": r"(qubit|site|ion|wire)s?|pairs?|qubit_pair|edge",
    "exposure": r"duration(_[a-z]+)?|seconds|(.*_)?efficiency"
    r"|(exposure|integration|acq|(acquisition|count|counting|dwell|gate|live)_time)(_.*)?",
    "background": r"(.*_)?(backgrounds?|bg|bkgd?|accidentals?|acc|dark_(counts?|rate))(_.*)?",
    "qwp": r"(.*_)?(qwp|quarter_?wave).*",
    "hwp": r"(.*_)?(hwp|half_?wave).*",
    "polariser": r"(.*_)?polari[sz]er.*",
    "prepare": "",
}
# What a lab notes beside its counts, and no likelihood needs.
_ASIDE = re.compile(
    r"(.*_)?(index|idx|id|row|shot|seed|date|(time_?)?stamp|temp[a-z]*|humidity|pressure|singles?"
    r"|expected|ideal|theory|predicted)(?![a-z]).*"
)
_TOTAL = re.compile(r"(?i)((grand |sub)?totals?|sum(me|s)?|gesamt\w*|σ|∑)(\W.*)?|all|shots")
_UNITS = {"ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "min": 60, "khz": 1e3, "kcps": 1e3}
_ROLE_OF = {name: role for role, names in _CERTAIN.items() for name in names.split()}

_LETTERS = re.compile(
    r"""[(\[]?['"]?[XYZI]((['"]?[,;_*⊗-] ?['"]?[XYZI])++|(['"]? *+['"]?[XYZI])*+)['"]?,?[)\]]?""",
    re.IGNORECASE,
)
_ON_SITE = r"([XYZ])[_(\[]?(\d{1,5})[)\]]?"
# Alone and in small letters, x1 is the name of a column.
_SPARSE = re.compile(rf"{_ON_SITE}|(?i:{_ON_SITE}([ *@⊗]{{0,3}}{_ON_SITE})+)")
_NUMBER = re.compile(r"[+−-]?(\d[\d.,']*|\.\d+)([eE][+-]?\d+)?\s?%?")
_SYMBOLS = re.compile(r"[|(\[]?[\d+−↑↓-][\d ,;.+−↑↓-]*[>⟩〉)\]]?|0x[\da-f]+|0b[01]+", re.I)
_POLARISATIONS = re.compile(r"[|(\[]?(?=.*[HVDARL])([HVDARLPM+-][ ,;_]{0,2})+[>⟩〉)\]]?")
_EIGENSTATES = re.compile(r"([XYZ] ?([+−-]1?|(?<= )[01])[ ,;]{0,2})+|([+−-][XYZ][ ,;]{0,2})+", re.I)
_ONE_SITE = re.compile(r"[+−-]?\d(\.0*)?|[+−↑↓HVDARL-]|[XYZ][+−-]|true|false", re.I)


def unwrapped(cell: str) -> str:
    """Without quotes, such as keep a spreadsheet from reading 010 as a number: '010 or ="010"."""
    cell = cell.strip()
    return cell.lstrip("=").strip(" '\"“”‘’") if cell.startswith(_QUOTES) else cell


@functools.lru_cache(4096)
def plain(name: str) -> str:
    """A column's name without its case, its punctuation and its unit."""
    name = re.sub(r"\s*[(\[][^()\[]*[)\]]$", "", name[:_LONGEST_NAME].strip("# "))
    return re.sub(r"[\s.-]+", "_", name.lower())


def role_of(name: str) -> str | None:
    """The role that this name settles."""
    role = _ROLE_OF.get(plain(name))
    return "rate" if role == "count" and is_rate(name) else role


def is_rate(name: str) -> bool:
    return bool(re.search(r"(?i)(/ ?|per.?)s(ec[a-z]*)?\b|hz\b|cps|(\b|_)rates?(\b|_)", name))


def unit(name: str) -> float:
    """The seconds or hertz that the unit at the end of a name stands for."""
    return _UNITS.get(["", *re.findall(r"[^\W_]+", name.lower())][-1], 1)


def is_aside(name: str) -> bool:
    return bool(_ASIDE.fullmatch(plain(name)))


def is_total(cell: str) -> bool:
    return bool(_TOTAL.fullmatch(cell))


def suggests(name: str, role: str) -> bool:
    if role == "rate" and is_rate(name) and suggests(name, "count"):
        return True
    return role_of(name) == role or bool(name and re.fullmatch(_LIKELY[role], plain(name) or " "))


@functools.lru_cache(4096)
def is_known(name: str) -> bool:
    return any(suggests(name, role) for role in _LIKELY)


def numbered(name: str) -> tuple[str, int] | None:
    """The stem and the number of a name such as q3 or basis_3."""
    found = re.fullmatch(r"(\D*)(\d{1,5})(\D*)", name.lower())
    return (f"{found[1]}#{found[3]}", int(found[2])) if found else None


def is_basis(cell: str) -> bool:
    return bool(_LETTERS.fullmatch(cell) or _SPARSE.fullmatch(cell))


def basis_letters(cell: str) -> str:
    """The letters of a basis such as ('X', 'Z') or X-Z. Any other cell stays as it is."""
    return re.sub("[^XYZI]", "", cell.upper()) if _LETTERS.fullmatch(cell) else cell


def letters_by_site(cell: str) -> list[tuple[str, str]]:
    """The letters and the site numbers of a basis such as X0 Z3; none for another cell."""
    return re.findall(_ON_SITE, cell.upper()) if _SPARSE.fullmatch(cell.upper()) else []


def width(basis: str) -> int:
    """The number of sites that a basis lists."""
    return len(letters_by_site(basis) or basis_letters(basis))


def has_fractions(cells: Sequence[str]) -> bool:
    """Whether some of the first numbers are negative or below 1, as no count is."""
    return any(
        re.match(r"[−-]|0?[.,]\d*[1-9]|\d(\.\d*)?[eE]-", cell) for cell in cells[: 5 * _SAMPLED]
    )


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_polarisation(cell: str) -> bool:
    return bool(_POLARISATIONS.fullmatch(cell))


def is_eigenstate(cell: str) -> bool:
    """A basis and a result for each site: X+ Z-, +X -Z, or X 1 Z -1."""
    return bool(_EIGENSTATES.fullmatch(cell))


def is_projector(cell: str) -> bool:
    return is_polarisation(cell) or is_eigenstate(cell)


def are_projectors(cells: Sequence[str]) -> bool:
    """In a whole column, small letters will do too."""
    return mostly(lambda cell: is_projector(cell.upper()), cells)


def is_outcome(cell: str) -> bool:
    return bool(_SYMBOLS.fullmatch(cell)) or is_projector(cell)


def is_one_site(cell: str) -> bool:
    return bool(_ONE_SITE.fullmatch(cell))


def named_outcome(name: str) -> str | None:
    """The outcome in the name of a wide table's column: 010, n_010, P(010) or 010 count."""
    word = r"n|p|cc?|counts?|coincidences|prob|probability|freq"
    found = re.fullmatch(rf"(?:{word})[ _(]?([01]+)\)?|([01]+)[ _](?:{word})", name, re.I)
    return found[1] or found[2] if found else name if is_outcome(name) else None


def all_outcomes(n: int) -> list[str]:
    return [f"{index:0{n}b}" for index in range(2**n)]


def mostly(looks: Callable[[str], object], cells: Sequence[str]) -> bool:
    """Whether over half of the first cells that are not empty look so: a slip changes nothing."""
    sample = [cell for cell in cells[:_SAMPLED] if cell and not is_total(cell)]
    return 2 * sum(map(bool, map(looks, sample))) > len(sample)
