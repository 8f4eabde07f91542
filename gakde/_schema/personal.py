"""Recognises personal identifiers, by the form of their values or by their column's name.

A fit reads them only to learn whose each row is. So no model holds one, and no draw. Nor does it
hold a label or a repeated number that is one person's own.
"""

import re
from collections.abc import Collection, Sequence

import numpy as np

from gakde._schema.field import Field
from gakde._schema.profile import FEW_VALUES, ColumnProfile
from gakde._schema.relation_search import find_relations
from gakde._schema.warp import Warp
from gakde._typing import Floats, Indices
from gakde.columns import Level, Real

# A label that contains one of these is personal in any column.
CONTACT = re.compile(
    r"""
    [\w+-](@|%40)[\w-]+\.[^\W\d]{2}                               # an e-mail address
    | (?<![^\W_])(?<!\.) (
        [2-9]\d{14,18} | \d{4}([ .-]\d{4,6}){2,3}                 # a card
        | \d*[*•xX]{4}[ *•xX-]*\d{4}                              # its last digits
        | [A-Z]{2}\d\d\ ?[A-Z\d]{4}(\ ?\d){7,}                    # an IBAN
        | \d{3}-\d\d-\d{4}                                        # a social security number
        | (\+|00(?=\d\d?\ ))\d([ ().-]{0,2}\d){7,14}              # a telephone number
        | \(?\d{3}[) .-]{1,2}\d{3}[ .-]\d{4}                      # one in North America
        | 0[1-9]\d{0,3}\ \d(\ ?\d){5,8}                           # one in Europe
        | 0[1-9](\.\d\d){4} | 0[1-9]\d{0,3}[/-]\d{3,4}-?\d{4}     # one without spaces
        | \d+(\ \d*[^\W\d]+){1,3}                                 # a postal address
          \ (?i:street|st|road|rd|avenue|ave|lane|boulevard|blvd|(?<!wheel\ )drive)
    ) \b
    """,
    re.VERBOSE,
)
# A UUID, a hash, or an IP or MAC address is personal, unless the column's name says what it is of.
_TOKEN = re.compile(r"[\da-f-]{32,}|\d{1,3}(\.\d{1,3}){3}|([\da-f]{0,4}:){4,7}[\da-f]{1,4}", re.I)
_THING = re.compile(r"\b(product|item|sku|category|store|shop|site|city|campaign|model|version)")
_FULL_NAME = re.compile(r"[A-ZÀ-Þ][^\s\d]+( [A-ZÀ-Þ][^\s\d]*){1,2}")

_PERSON = (
    "(customer|cust|client|user|person|patient|employee|emp|staff|member|student|subscriber|guest"
    "|passenger|buyer|seller|owner|holder|cardholder|contact|driver|agent|doctor|teacher|manager"
    "|author|sender|recipient|applicant|borrower|donor|visitor|respondent|participant"
    "|salesperson|rep|player|assignee|reviewer|physician|nurse|cashier|payee|tenant|beneficiary"
    "|policyholder)"
)
_DETAIL = (
    "(e ?mail|(tele|cell)?phone|tel|mobile|fax|address|addr|street|ip|(credit)?card|cc|account"
    "|acct|device|session|cookie|login|licen[cs]e|plate|passport)"
)
_NUMBER = "(id|uuid|guid|key|hash|number|num|no|nr)"
# Names that can only be an identifier's.
_CERTAIN = re.compile(
    rf"\b({_PERSON} ?(name|{_NUMBER})|id {_PERSON}|subject id|ssn|iban|mrn|msisdn|social security"
    rf"|({_DETAIL}|tax|national|insurance|security) ?{_NUMBER}|national insurance"
    r"|(first|last|middle|full|given|family|maiden|sur|fore|nick|account|billing|shipping|ship to"
    r"|f|l) ?name|name (first|last))$"
)
# Names that a category may have too, as when `customer` is "retail" or "trade".
_ROLE = re.compile(rf"({_PERSON}( code| ref)?|name|id)")
_LIKELY = re.compile(
    rf"(^{_ROLE.pattern}|\b({_PERSON}|{_DETAIL}( home| work)?|password|address line|by"
    "|assigned to))$"
)
# Under these names, labels are makes or sorts, such as "iPhone 12", unless they hold a number.
_SORT = re.compile(r"\b(device|phone|mobile|card|session|licen[cs]e)$")
_SERIAL = re.compile(r"(\D*\d){4}.*|\S*\d\S*")
# Card numbers lie in this range. So do microseconds since 1970, but no card's begins with a 1.
CARD_NUMBERS = (2e14, 1e16)
# A telephone or account number is at least this.
LEAST_CONTACT = 1e6
# Groups keep their values if they have at most this many each, on average.
VALUES_EACH = 3
# A blurred value moves by a share of its distance that lies in this range.
BLUR = (0.005, 0.05)


def words_of(name: str) -> str:
    """Return a column's name as words in lower case: "customerID_2" is "customer id"."""
    return " ".join(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).lower()


def are_personal_labels(name: str, levels: Sequence[Level]) -> bool:
    """Say whether a column with these different labels identifies people."""
    words, some = words_of(name), [str(level) for level in levels[:: 1 + len(levels) // 200]]

    def mostly(form: re.Pattern[str]) -> bool:
        find = form.search if form is CONTACT else form.fullmatch
        return 2 * sum(bool(find(label)) for label in some) > len(some)

    if mostly(CONTACT) or (mostly(_TOKEN) and not _THING.search(words)):
        return True
    if _CERTAIN.search(words):
        return len(levels) > 0
    if _SORT.search(words) and not mostly(_SERIAL):
        return False
    is_names = bool(_ROLE.fullmatch(words)) and mostly(_FULL_NAME)
    return is_names or (bool(_LIKELY.search(words)) and len(levels) > FEW_VALUES)


def are_personal_numbers(name: str, numbers: Floats) -> bool:
    """Say whether a column with these numbers, none of them missing, identifies people."""
    words = words_of(name)
    if not len(numbers) or (numbers[:100] % 1).any():
        return False
    is_card = CARD_NUMBERS[0] <= numbers.min() < numbers.max() < CARD_NUMBERS[1]
    if (is_card and (numbers // 1e15 != 1).all()) or _CERTAIN.search(words):
        return not (numbers % 1).any()
    if not _LIKELY.search(words):
        return False
    # Under such a name, small numbers are counts: of e-mails, or of visits to a doctor.
    is_role = bool(_ROLE.fullmatch(words))
    is_numbering = is_role and (not re.fullmatch(_PERSON, words) or _is_numbering(numbers))
    least = FEW_VALUES if is_numbering else LEAST_CONTACT
    return bool(np.median(numbers) > least and len(np.unique(numbers)) > FEW_VALUES)


def _is_numbering(numbers: Floats) -> bool:
    """Say whether numbers were handed out in turn, and so are no count of `staff` or the like.

    They start at 1 or have four digits, and fill their range evenly, where a count has tails.
    """
    values = np.unique(numbers)
    even = np.linspace(values[0], values[-1], len(values))
    is_even = np.abs(values - even).max() <= np.ptp(values) / 10
    is_wide = np.ptp(np.quantile(numbers, [0.25, 0.75])) > 0.4 * np.ptp(values)
    return bool(is_even and is_wide and not 1 < values[0] < 1000)


def count_holders(codes: Indices, groups: Indices) -> Indices:
    """Return how many different groups have each code."""
    width = int(groups.max(initial=0)) + 1
    return np.bincount(np.unique(codes * width + groups) // width)


def blur(table: Floats, columns: Sequence[int], declared: Collection[int], people: Indices) -> None:
    """Blur these columns of numbers in place, but for the declared ones, and keep exact sums."""
    moved = {j: _blurred(table[:, j], people) for j in columns if j not in declared}
    moved = {j: new for j, new in moved.items() if not np.array_equal(new, table[:, j], True)}
    if not moved:
        return
    steps = {j: step for j in columns if (step := ColumnProfile.of(table[:, j]).step)}
    fields = [
        Field(Real(step=steps.get(j)), np.empty(0), Warp.identity(), False)
        for j in range(table.shape[1])
    ]
    sums = find_relations(table, np.ones(len(table)), fields, 0)
    fixed = {j for one in sums if one.fields[-1] in declared for j in one.fields}
    moved = {j: new for j, new in moved.items() if j not in fixed}
    for one in sums:  # a total moves as its parts do
        *parts, total = one.fields
        counts = fields[total].to_steps(table[:, total])
        for j, factor in zip(parts, one.factors, strict=False):
            move = moved.get(j, table[:, j]) - table[:, j]
            counts = counts - factor * np.nan_to_num(np.rint(move / steps[j]))
        if total not in declared:
            moved[total] = fields[total].from_steps(counts)
    for j, new in moved.items():
        table[:, j] = new


def _blurred(numbers: Floats, groups: Indices) -> Floats:
    """Blur the values that only one group has, if groups keep theirs from row to row.

    Such a value, as an income is, would become a point, a knot or a kernel's centre. Each row moves
    a little toward the farther quartile, and so stays within the column's bounds and on its step.
    """
    rows = np.flatnonzero(~np.isnan(numbers))
    values, codes = np.unique(numbers[rows], return_inverse=True)
    holders = count_holders(codes, groups[rows])
    if not 1 < holders.sum() <= min(len(rows) / 2, VALUES_EACH * len(np.unique(groups[rows]))):
        return numbers
    rows, (low, high) = rows[holders[codes] == 1], np.quantile(values, [0.25, 0.75])
    targets = np.where(numbers[rows] < (low + high) / 2, high, low)
    moves = (targets - numbers[rows]) * np.random.default_rng(0).uniform(*BLUR, len(rows))
    result = numbers.copy()
    result[rows] += moves
    if step := ColumnProfile.of(values).step:
        result[rows] = np.rint(result[rows] / step) * step
    return result
