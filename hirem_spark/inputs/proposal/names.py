"""What a column's name suggests.

Names only choose between columns that the values cannot tell apart.
"""

import re
import unicodedata
from collections.abc import Sequence

# Patterns on the name's words, in English, German, Dutch, French and Spanish.
_HINTS = {
    "claim_id": (
        r"^(claim|clm|cl|schaden|schade|sinistre|siniestro|dossier) ?"
        r"(id|no|nr|nbr|num\w*|ref\w*|key)?$"
        r"|(claim|clm|schaden|sinistre|siniestro).*(id|no|nr|nbr|num\w*|ref\w*)$"
        r"|^(no|num\w*) (de )?sini"
    ),
    "identifier": (
        r"(\b|schaden)(id|no|nr|nbr|num|number|nummer|numero|ref|reference|key|seq\w*|code|name)$"
    ),
    "date": r"dat|\bdt\b|\bday\b|tag\b|fecha|month|year|period|\bon$|\bdol\b",
    "occurrence_date": (
        r"occur|accident|loss|incident|injur|event|\b(dol|occ|acc)\b|schaden|unfall|surven|ocurr"
    ),
    "report_date": (
        r"report|notif|\b(rep|rept|rpt|fnol)\b|open|advis|receiv|regist|meld|declar|aviso"
    ),
    "settlement_date": r"settle|clos|\bcl(s|sd)\b|final|complet|erledig|schluss|sluit|clot|cierre",
    "payment_date": (
        r"\bpa(id|y)|\b(pd|pmt|txn)\b|trans|che(que|ck)|book|buch|zahl|betaal|paie|reglem|pago"
    ),
    "valuation_date": r"eval|valu|as (of|at)|snapshot|stichtag|extract",
    "other_date": (
        r"birth|\bdob\b|geburt|incept|effective|expir|policy|underw|re ?open|hire|updat|modif|last"
    ),
    "reopening_date": r"re ?open|wieder|heropen|reouv|reapert",
    "kind_of_row": (
        r"\b(typ[eo]?|tipo|kind|art|soort|nature|trans\w*|txn?)\b|(buchungs|vorgangs)art"
    ),
    "kind_of_payment": (
        r"\bpa(id|y)|\b(pmt|ind|exp|med|alae|[bp][id])\b|indemn|expense|\bfees?\b|medical|legal"
        r"|loss"
        r"|cost|repair|damage|injury|partial|final|che(que|ck)|\b(eft|ach|wire)\b|zahl|kosten|betal"
    ),
    "paid": (
        r"paid|pay|\b(pd|pmt|amt)\b|amount|indemn|expense|\bfees?\b|betrag|zahl|betaald|montant"
        r"|regle|importe|pago"
    ),
    "case_reserve": r"reserv|\b(res|rsv|os|o s)\b|outstanding|estimate|ruckst|provision",
    "incurred": r"incur|\binc\b|aufwand|charge",
    "other_money": (
        r"premium|deductible|excess|insured|limit|wage|salary|recover|salvage|subrog|ceded"
        r"|reinsur|\bri\b"
    ),
    "recovery": r"recover|recoup|salvage|subrog|refund|regress|recours|recobro|verhaal",
    # From here to "open" they can stop a run, so they leave out loose words such as "charge".
    "estimate": (
        r"reserv|incurred|ruckst|aufwand"
        r"|^(case |total )?(estimate|outstanding|provision|os|o s|ocr)( amount| amt| balance)?$"
    ),
    # Beside a kind that says "payment", these are seldom payments too.
    "other_row": (
        r"receipt|revers(al|ed)|gutschrift|^(deductible|excess) reimb"
        r"|^(r|rec|recov|rcv|rev|res|rsv|salv|subro|credit|credit note)$"
    ),
    "yes": r"^(1|y|yes|true|x|j|ja|oui|si)$",
    "claim_status": r"^(claim |file )?(status|state)( code| desc| description)?$",
    "void": r"void|cancel|storn|reject|stopped",
    "paid_row": r"paid|payment|zahl|betaald|regle|pag(ad)?o|^(p|pay|pmt|pymt)$",
    "column_of_kinds": (
        r"^(?!claim|policy).*(\b(typ[eo]?|tipo|kind|art|soort|nature|trans\w*|txn?|cat|category"
        r"|class|code|cd|flag|ind|indicator|status|movement|entry|booking|posting|account|head"
        r"|measure|metric|variable|item|basis|direction|side|sign|action|activity|operation|reason"
        r"|bucket|component|element|text|memo|desc|description"
        r"|d ?c|dr ?cr|cr ?dr|s ?h|debit credit)|(ungs|vorgangs)art)$"
    ),
    "currency": (
        r"(\b(currency|curr?|ccy|devise|divisa|moneda|munt)|wae?hrung)( (code|cd|id|iso))?$"
        r"|^currency ?code$"
    ),
    "converted": r"\b(base|reporting|functional|converted|home)\b",
    "not_an_amount": r"\b(date|dt|on|at|year|id|no|nr|number|count|pct|percent|rate)$|datum",
    "basis": r"\b(net|netto|gross|brutto)\b",
    "closed": (
        r"^(re ?)?clos|^settled|^finali[sz]|^denied|^withdr|^declin|^reject|^repudiat|^cancel"
        r"|^void|^abandon|^dismiss|^duplicate|^nil\b|^cwo?p$|^geschlossen|^erledigt|^abgeschl"
        r"|^abgelehnt|^gesloten|^cerrad"
    ),
    "open": r"^(re ?)?open|^active|^pending|^offen|^ouvert|^abiert",
    "status": r"stat(us|e|ut)?\b|open|closed|estado|zustand",
    "measure": (
        r"age|year|value|sum|limit|excess|deductible|delay|count|wage|salary|premium|weight|area"
        r"|days"
    ),
    # Known only once the claim has developed.
    "outcome": (
        r"paid|pay|incur|reserve|estimate|outstanding|ultimate|settle|clos|final|status|\bopen\b"
        r"|recover|salvage"
        r"|duration|total|amount|cost|calendar|litig|outcome"
    ),
}
# The ISO 4217 codes of the larger insurance markets.
CURRENCIES = frozenset(
    re.findall(
        r"\w+",
        "AED ARS AUD BRL CAD CHF CLP CNY COP CZK DKK EUR GBP HKD HUF IDR ILS INR JPY KRW MXN MYR "
        "NOK NZD PLN RON RUB SAR SEK SGD THB TRY TWD USD ZAR",
    )
)
# How books mark a debit, with their mark for a credit.
_DEBIT_AND_CREDIT = [
    {"d", "c"},
    {"dr", "cr"},
    {"debit", "credit"},
    {"debet", "credit"},
    {"s", "h"},
    {"soll", "haben"},
    {"debe", "haber"},
    {"out", "in"},
    {"+", "-"},
]


def words(name: str) -> str:
    """The name in lower case without accents, split at signs and capitals."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    unaccented = "".join(
        sign for sign in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(sign)
    )
    return re.sub(r"[\W_]+", " ", unaccented).strip().lower()


def suggests(name: str, role: str) -> bool:
    """Whether the name sounds like that of a column in this role."""
    return re.search(_HINTS[role], words(name)) is not None


def are_debit_and_credit(first: str, second: str) -> bool:
    """Whether two names differ only in that one says debit and the other credit."""
    first_words = set(words(first).split() or [first])
    second_words = set(words(second).split() or [second])
    return first_words ^ second_words in _DEBIT_AND_CREDIT


def is_a_recovery_beside(name: str, paid: Sequence[str]) -> bool:
    """Whether a column is named as money that has come back, beside the columns of payments."""
    if suggests(name, "recovery"):
        return not suggests(name, "estimate") and not suggests(name, "basis")
    # Where both sides are listed, the payments come first.
    before = paid[: paid.index(name)] if name in paid else paid
    return any(are_debit_and_credit(name, other) for other in before)
