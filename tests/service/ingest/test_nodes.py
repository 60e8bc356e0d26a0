import pytest

from service.dataset.atlases import desikan_killiany, region_key
from tests.service.ingest.lab import (
    LABELS,
    WINDOWS,
    assert_reads,
    npz,
    per_subject,
    random_networks,
    random_series,
    text,
)

SPELLINGS = ["ctx-lh-{}", "ctx_lh_{}", "lh_{}", "L_{}", "{}-lh", "{}_left", "Left {}"]
BARE = npz(networks=random_networks())
ATLAS_SIZED = random_networks(2, 2, 68)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_desikan_killiany_spellings_are_one_region(spelling):
    assert region_key(spelling.format("bankssts")) == "L_bankssts"
    assert region_key(spelling.format("lateraloccipital")) == "L_lateraloccipital"


def test_the_atlas_is_mapped_by_name_in_any_order(lab):
    labels = [f"ctx-{name[0].lower()}h-{name[2:]}" for name in reversed(desikan_killiany())]
    nodes = lab.upload(npz(networks=ATLAS_SIZED, node_labels=labels)).nodes
    first = {name: column[0] for name, column in nodes.attributes.items()}
    assert first == {"region": "insula", "hemisphere": "R", "lobe": "Insula", "x": 36.5, "y": 1.1, "z": -1.4}
    assert (nodes.atlas, nodes.labels, nodes.index("Left bankssts")) == ("desikan-killiany", labels, 67)


def test_68_columns_alone_are_not_the_atlas(lab):
    assert lab.upload(npz(networks=ATLAS_SIZED)).nodes.atlas is None
    assert lab.upload(npz(networks=ATLAS_SIZED), atlas="desikan-killiany").nodes.labels[0] == "L_bankssts"
    lab.refusal(BARE, "68", "5", atlas="desikan-killiany")


def test_subjects_are_aligned_across_spellings(lab):
    series = random_series(nodes=3)
    files = per_subject(series, "{}.csv", lambda one: text(one, ["L_cuneus", "R_cuneus", "L_insula"], ","))
    files["sub-03.csv"] = text(series[2, :, ::-1], ["lh_insula", "Right cuneus", "ctx-lh-cuneus"], ",")
    assert_reads(lab.upload(files, **WINDOWS), series)


def test_a_node_table_is_matched_by_label_and_gives_attributes(lab):
    rows = [
        f"{label},{'left' if row % 2 else 'rh'},{row}.5,DMN" for row, label in enumerate([*LABELS, "pons"])
    ]
    table = "\n".join(["Name,Hemi,X,Network", *reversed(rows)])
    nodes = lab.upload(npz(networks=random_networks(), node_labels=LABELS), nodes=table).nodes
    assert nodes.attributes == {
        "hemisphere": list("RLRLR"),
        "x": [0.5, 1.5, 2.5, 3.5, 4.5],
        "network": ["DMN"] * 5,
    }


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{label}"),
        ("", "{index}\t{label}"),
        ("# colours\n", "{index} {label} 20 30 40 0"),
        ("index\tname\n", "{index}\t{label}"),
    ],
)
@pytest.mark.parametrize("labels", [LABELS, [f"Region {number}" for number in "ABCDE"]])
def test_lists_of_labels_and_look_up_tables(lab, header, row, labels):
    table = header + "\n".join(row.format(index=index, label=label) for index, label in enumerate(labels, 1))
    assert lab.upload(BARE, nodes=table).nodes.labels == labels


def test_a_table_of_other_regions_is_refused(lab):
    data = npz(networks=random_networks(), node_labels=LABELS)
    lab.refusal(data, "no row for thalamus", nodes="\n".join([*LABELS[:4], "pons"]))


def test_a_coordinate_that_is_no_number_is_refused(lab):
    lab.refusal(BARE, "'(4)'", nodes="label,x\na,1\nb,2\nc,3\nd,(4)\ne,5")


def test_repeated_labels_are_refused(lab):
    lab.refusal(npz(networks=random_networks(), node_labels=[*LABELS[:4], "insula"]), "'insula'", "repeated")
