"""What the names of Schaefer's and AAL's regions tell: the hemisphere, and the network or the lobe."""

import re

Facts = dict[str, str | None]

SCHAEFER = re.compile(
    r"(?<![a-z])([LR])H[-_. ]"
    r"((?:Vis(?:Cent|Peri|ual)?|SomMot|DorsAttn|SalVentAttn|SalVenAttn|Limbic|Cont|Default|TempPar|Aud|Language)"
    r"[ABC]?)[-_. ].*\d",
    re.IGNORECASE,
)
# The first word of each name in AAL 1 to 3, then the usual abbreviations. Lobes follow the built-in atlas's.
AAL_LOBES = {
    "Frontal": "precentral frontal rolandic supp olfactory rectus ofcmed ofcant ofcpost ofclat paracentral "
    "precg sfgdor orbsup mfg orbmid ifgoperc ifgtriang orbinf rol sma olf sfgmed orbsupmed rec pcl",
    "Insula": "insula ins",
    "Cingulate": "cingulum cingulate acc acg dcg pcg",
    "Occipital": "calcarine cuneus lingual occipital cal cun ling sog mog iog",
    "Parietal": "postcentral parietal supramarginal angular precuneus pocg spg ipl smg ang pcun",
    "Temporal": "parahippocampal fusiform heschl temporal phg ffg hes stg tposup mtg tpomid itg",
    "Subcortical": "hippocampus amygdala caudate putamen pallidum thalamus thal n vent "
    "hip amyg cau put pal tha",
    "Cerebellum": "cerebelum cerebellum vermis crbl crblcrus",
    "Brainstem": "vta sn red lc raphe",
}
LOBE_OF = {word: lobe for lobe, words in AAL_LOBES.items() for word in words.split()}
AAL = re.compile(r"(vermis|raphe)[\w. ]*|([a-z]+)[\w. -]*?[-_. ]([LR])", re.IGNORECASE)


def facts_in_names(labels: list[str]) -> dict[str, list[float | str | None]]:
    """Attributes for all the labels if most are of one atlas, as when a subcortex is added to it."""
    for parse, share in (_schaefer, 0.5), (_aal, 0.8):
        regions = list(map(parse, labels))
        if sum(map(bool, regions)) >= share * len(regions):
            return {name: [region.get(name) for region in regions] for name in max(regions, key=len)}
    return {}


def _schaefer(label: str) -> Facts:
    found = SCHAEFER.search(label)
    return {"hemisphere": found[1].upper(), "network": found[2]} if found else {}


def _aal(label: str) -> Facts:
    found = AAL.fullmatch(label)
    lobe = found and LOBE_OF.get((found[1] or found[2]).casefold())
    return {"hemisphere": found[3] and found[3].upper(), "lobe": lobe} if found and lobe else {}
