import numpy as np
import pandas as pd
import pytest

from tests.service.ingest.lab import (
    LABELS,
    WINDOWS,
    cells,
    mat5,
    mat73,
    noticed,
    npz,
    per_subject,
    r_file,
    random_networks,
    random_series,
    saved,
    text,
)

BARE = npz(networks=random_networks())
LABELLED = npz(networks=random_networks(), node_labels=LABELS)
NUMBERED = [f"node_{number}" for number in range(1, 6)]
POINTS = np.array([[-24.5, -2, -18], [38, 6.25, 2], [-7, -80, 27], [27, 4, 2.5], [-11, -18, 8]])
FRAME = pd.DataFrame({"name": LABELS} | dict(zip("xyz", POINTS.T, strict=True)))


def lines(row, header="", labels=LABELS):
    return header + "".join(
        row.format(i=index, name=name, x=x, y=y, z=z, l=-x, p=-y) + "\n"
        for index, (name, (x, y, z)) in enumerate(zip(labels, POINTS, strict=True), 1)
    )


def points(nodes):
    return np.transpose([nodes.attributes[axis] for axis in "xyz"]).tolist()


def for_r(frame):
    frame = frame.astype({"name": object})
    return frame.set_axis(frame.columns.astype(object), axis=1)


@pytest.mark.parametrize(
    "file",
    [
        ("a.node", lines("{x}\t{y} {z}\t1\t2.5\t{name}", "# x y z colour size label\n")),
        ("a.txt", lines("{x} {y} {z} 1 2.5 {name}")),
        lines("{name} {x} {y} {z}"),
        lines("{i}\t{name}\t{x}\t{y}\t{z}\tDMN"),
        lines("{i},3,{x},{y},{z},{name}"),
        lines("{name} {x} {y} {z}", "# name x y z\n"),
        lines("{i},{name},{x},{y},{z}", "ROI Label,ROI Name,R,A,S\n"),
        lines("{name},{l},{p},{z}", "name,L,P,S\n"),
        lines('"{i}" "{name}" {x} {y} {z}', '"name" "x.mni" "y.mni" "z.mni"\n'),
        lines("{name};{x};{y};{z}", "Area;MNI X (mm);MNI Y (mm);MNI Z (mm)\n"),
        lines('"({x}, {y}, {z})",{name}', "centroid,name\n"),
        ("a.mat", mat5(names=cells(LABELS), colours=np.ones((5, 3)), xyz=POINTS)),
        ("a.mat", mat73(names=cells(LABELS), coords=POINTS.T)),
        ("a.mat", mat5(names=cells(LABELS), xyz=cells(list(POINTS)))),
        ("a.mat", mat5(atlas=FRAME.to_numpy(object))),
        ("a.mat", mat5(atlas=FRAME.astype(object).to_records(index=False))),
        ("a.npz", saved(np.savez, labels=LABELS, coords=POINTS)),
        ("a.rds", r_file(for_r(FRAME))),
        ("a.RData", r_file({"atlas": for_r(FRAME)}, "rda")),
    ],
    ids=lambda file: file[0] if isinstance(file, tuple) else file[:20],
)
def test_names_with_coordinates(lab, file):
    nodes = lab.upload(BARE, nodes=file).nodes
    assert (nodes.labels, points(nodes)) == (LABELS, POINTS.tolist())


@pytest.mark.parametrize(
    "file",
    [
        lines("{x} {y} {z}"),
        lines("{x},{y},{z}", "x,y,z\n"),
        lines("{x} {y} {z}", "# x y z\n"),
        lines("{x},{y},{z}", '"V1","V2","V3"\n'),
        lines("{x},{y},{z}", "0,1,2\n"),
        lines("{x},{y},{z},", "Centres as of 2020\n\nin mm\n"),
        lines("{x},{y},{z}", "Centres,,\n,,\n"),
        text(POINTS.T),
        ("a.node", lines("{x} {y} {z} 1 2 -")),
        ("a.npy", POINTS),
        ("a.mat", mat5(centres=POINTS)),
    ],
    ids=lambda file: file[0] if isinstance(file, tuple) else file[:20],
)
def test_bare_coordinates_leave_the_labels_as_they_are(lab, file):
    for data, labels in (BARE, NUMBERED), (LABELLED, LABELS):
        nodes = lab.upload(data, nodes=file).nodes
        assert (nodes.labels, points(nodes)) == (labels, POINTS.tolist())


def test_a_faulty_coordinate_does_not_turn_the_lines_into_labels(lab):
    lab.refusal(BARE, "(7.0) -80.0 27.0", nodes=lines("{x},{y},{z}").replace("-7.0", "(7.0)"))


def test_numbered_coordinates(lab):
    file = lines("{i} {x} {y} {z}")
    for data, labels in (BARE, list("12345")), (LABELLED, LABELS):
        nodes = lab.upload(data, nodes=file).nodes
        assert (nodes.labels, points(nodes)) == (labels, POINTS.tolist())


@pytest.mark.parametrize(
    "file",
    [
        lines("{name}\n{i} 20 40 60 255"),
        "".join(
            f"{name}\r\n{key} 0 0 0 255\r\n" for key, name in reversed(list(enumerate(["???", *LABELS])))
        ),
        lines('"{i}","{name}"', '"","x"\n'),
        lines('"{i}" "{name}"', '"x"\n'),
        lines("{name}", '"x"\n'),
        pd.Series(LABELS).to_csv(),
        lines("AB{i}\t{name}\t200{i}"),
        lines("{i} {name} 0.2 0.4 0.9"),
        lines("{i}  {name}  20 30 40 0", "#No. Label Name:  R G B A\n"),
        lines("<label><index>{i}</index><name>{name}</name></label>", '<?xml version="1.0"?><atlas>')
        + "</atlas>",
        lines('<label index="{i}" x="4" y="5" z="6">{name}</label>', "<atlas><data>") + "</data></atlas>",
        ("a.mat", mat5(names=np.array(LABELS))),
        ("a.mat", mat5(Reference=np.array([["None", 0], *zip(LABELS, range(1, 6), strict=True)], object))),
        ("a.npy", np.array(LABELS)),
        ("a.rds", r_file(np.array(LABELS))),
    ],
    ids=lambda file: file[0] if isinstance(file, tuple) else file[:20],
)
def test_names_alone(lab, file):
    nodes = lab.upload(BARE, nodes=file).nodes
    assert nodes.labels == LABELS
    assert "x" not in nodes.attributes


def test_a_file_without_names_or_coordinates_lists_its_variables(lab):
    assert lab.refusal(BARE, "no names", "weights", nodes=("a.mat", mat5(weights=np.eye(5)))).field == "nodes"


@pytest.mark.parametrize(
    ("file", "row", "header", "labels"),
    [
        ("a.csv", "1{i},{x},{y},{z},{name}", "number,x,y,z,name\n", ["11", "12", "13", "14", "15"]),
        ("a.csv", "{name},{x},{y},{z}", "name,x,y,z\n", NUMBERED),
        ("a.node", "{x} {y} {z} 1 {i} {name}", "", NUMBERED),
    ],
)
def test_repeated_names_become_an_attribute(lab, file, row, header, labels):
    names = ["vmPFC", "vmPFC", "insula", "insula", "TPJ"]
    for data in BARE, npz(networks=random_networks(), node_labels=names):
        cohort = lab.upload(data, nodes=(file, lines(row, header, names)))
        assert (cohort.nodes.labels, cohort.nodes.attributes["name"]) == (labels, names)
        assert points(cohort.nodes) == POINTS.tolist()
        assert noticed(cohort, "repeat")


SCHAEFER = ["LH_Vis_1", "LH_SalVentAttn_FrOperIns_2", "RH_DefaultB_PFCd_1", "RH_TempPar_10"]
NETWORKS = ["Vis", "SalVentAttn", "DefaultB", "TempPar", None]
LOBES = ["Frontal", "Cingulate", "Temporal", "Subcortical", "Cerebellum"]


@pytest.mark.parametrize(
    ("names", "attribute", "groups"),
    [
        *(
            ([*(prefix + name for name in SCHAEFER), "Brain-Stem"], "network", NETWORKS)
            for prefix in ("", "7Networks_", "X17Networks_", "Schaefer2018_17Networks_")
        ),
        (["Frontal_Sup_2_L", "Cingulum_Ant_L", "Heschl_R", "Thal_VA_R", "Vermis_4_5"], "lobe", LOBES),
        (["SFGdor.L", "ACG.L", "HES.R", "THA.R", "Vermis45"], "lobe", LOBES),
    ],
)
def test_an_atlass_names_give_hemispheres_and_networks_or_lobes(lab, names, attribute, groups):
    series, codes = random_series(), ["11", "12", "13", "14", "15"]
    for header, table in (
        (names, None),
        (None, "\n".join(names)),
        (codes, lines("1{i}\t{name}", labels=names)),
    ):
        files = per_subject(series, "{}.tsv", lambda one, header=header: text(one, header))
        nodes = lab.upload(files, **WINDOWS, **({"nodes": table} if table else {})).nodes
        assert nodes.attributes["hemisphere"] == ["L", "L", "R", "R", None]
        assert (nodes.attributes[attribute], nodes.atlas) == (groups, None)


def test_the_users_own_networks_win(lab):
    table = lines("{name},mine", "name,network\n", [*SCHAEFER, "RH_Vis_1"])
    assert lab.upload(BARE, nodes=table).nodes.attributes["network"] == ["mine"] * 5
