"""Finding features by a pattern, and the human and mouse genes that mark the usual artefacts."""

import fnmatch
import re
from collections.abc import Iterable

import numpy as np

from hdclust_gpu.errors import InputError
from hdclust_gpu.io.names import quote

# What stands beside a symbol: an Ensembl or Entrez id, or the genome of a 10x reference.
_BESIDE = re.compile(r"ENS[A-Z]*[GT]\d{6,}(\.\d+)?|\|\d+$|^(GRC[HM]\d\d|HG\d\d|MM\d\d)[_-]")
_CYCLE = (
    # Licensing and copying DNA, its building blocks, and the histones that wrap the copy.
    r"MCM([2-7]|10)|CDT1|CDC(6|45)|ORC[16]|GINS[1-4]|PCNA|PCLAF|KIAA0101|2810417H13RIK|FEN1|LIG1"
    r"|RFC[2-5]|RPA[23]|PRIM1|POL(A1|D1|E2?)|CLSPN|TIPIN|DTL|UHRF1|HELLS|ATAD2|ESCO2|CHAF1[AB]"
    r"|ASF1B|UNG|RRM[12]|TYMS|TK1|DUT|DHFR|SLBP|GMNN|E2F[178]|HIST[12]H\w+|H1[-F][1-5]"
    r"|H(2A|2B|3|4)C\d+|H2AF?[XZ]1?"
    # Cyclins, kinases and their control.
    r"|CCN(A2|B[12]|E[12]|F)|CDK1|CDKN3|CKS(1B|2)|CDC(20|25[BC])|CDCA[2-8]|PLK[14]|AURK[AB]|NEK2"
    r"|PBK|MELK|TTK|UBE2[CST]|FBXO5|PTTG1|FOXM1|MKI67"
    # Chromosomes, the spindle and the cleavage.
    r"|TOP2A|SMC[24]|NCAP[GH]|NCAPD2|HMGB2|CENP[AEFKMUW]|NDC80|NUF2|SPC2[45]|KNL1|CASC5|KNSTRN"
    r"|BUB1B?|MAD2L1|ZWINT|SGOL?[12]A?|INCENP|BIRC5|TPX2|NUSAP1|DLGAP5|HMMR|ASPM|TACC3|CKAP(2L?|5)"
    r"|GTSE1|KIF(2C|4A?|11|14|15|20[AB]|22|23|C1)|PRC1|ANLN|ECT2|RACGAP1|CEP55|KPNA2|ARL6IP1"
    r"|PIMREG|FAM64A|TROAP|DEPDC1[AB]?|STMN1"
)
#: By the name that `exclude` takes. R writes "MT-CO1" as "MT.CO1".
GENE_SETS = {
    "genes:mito": re.compile(r"MT[-._:](ND\d|CO|ATP|CYT?B|RNR|T[A-Z]\d?$).*"),
    "genes:cycle": re.compile(_CYCLE),
    "genes:sex": re.compile(
        r"XIST|TSIX|RPS4Y[12]|DDX3Y|EIF1AY|EIF2S3Y|KDM5D|JARID1D|UTY|USP9Y|ZFY[12]?|PRKY|NLGN4Y"
        r"|TMSB4Y|TXLNGY|CYORF15[AB]|TTTY\d+"
    ),
}


def bare_symbols(names: Iterable[object]) -> list[str]:
    """Return the names in capitals, without the id in one such as "ENSG00000229807_Xist"."""
    return [_BESIDE.sub("", str(name).upper()).strip(" _-.:;,|/()") for name in names]


def marked(rule: re.Pattern[str], *spellings: Iterable[str]) -> np.ndarray:
    """Return the mask of the features that `rule` matches whole, in any of their spellings."""
    return np.any([[bool(rule.fullmatch(name)) for name in names] for names in spellings], axis=0)


def is_pattern(text: str) -> bool:
    return "*" in text or "?" in text or text.startswith("genes:")


def matching(pattern: str, *spellings: np.ndarray | None) -> np.ndarray:
    """Return the mask of the features that a name, a pattern in any case, or a set names."""
    if pattern.startswith("genes:") and pattern not in GENE_SETS:
        raise InputError(f"{quote(pattern)} is no set of genes. They are {', '.join(GENE_SETS)}.")
    exact = fnmatch.translate(pattern.replace("[", "[[]"))  # Brackets are common in names.
    rule = GENE_SETS.get(pattern) or re.compile(exact, re.IGNORECASE if is_pattern(pattern) else 0)
    given = [list(map(str, each)) for each in spellings if each is not None]
    if not (found := marked(rule, *given, *map(bare_symbols, given))).any():
        raise InputError(
            f"No feature matches {quote(pattern)}, so it excludes nothing. The features have "
            f"names such as {', '.join(map(quote, given[-1][:3]))}."
        )
    return found
