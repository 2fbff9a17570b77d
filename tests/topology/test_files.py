import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import decentorch as dt

GRAPH = nx.DiGraph(
    [(0, 1, {"weight": 0.5}), (1, 2, {"weight": 0.25, "delay": 2}), (2, 0, {"weight": 0.125})]
)
CLEAN = "source,target,weight,delay\n0,1,0.5,0\n1,2,0.25,2\n2,0,0.125,\n"
SAVED = {
    "clean": CLEAN,
    "utf-16, crlf": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "title and blank rows": "My lab\n\n" + CLEAN.replace("\n", "\n,,,\n"),
    "other names and order": "Delay,To,From,Weight,note\n,1,0,.5,a\n2,2,1,.25,b\n0,0,2,.125,c\n",
    "longer names": CLEAN.replace("source,target,weight", "Source Node,Target Node,Edge Weight"),
    "joined names": CLEAN.replace("source,target", "FromNodeId,to_id"),
    "numbered names": CLEAN.replace("source,target", "Node 1,Node 2"),
    "names cut by spaces": "To Node From Node Weight Delay\n1 0 .5\n2 1 .25 2\n0 2 .125\n",
    "names that come second": "uid,to_id,src_id,to,weight,delay\n"
    "7,9,0,1,.5\n8,9,1,2,.25,2\n9,9,2,0,.125\n",
    "a tab among spaces": "0 1 0.5\t0\n1 2 0.25\t2\n2 0 0.125\t0\n",
    "edge list": "# my lab\n0 1 0.5\n1\t2  0.25 2 # slow\n2 0 0.125\n",
    "commented header": "# source target delay weight\n0 1 0 0.5\n1 2 2 0.25\n2 0 0 0.125\n",
    "counted from 1": "1 2 0.5\n2 3 0.25 2\n3 1 0.125\n",
    "names": "host10 Host1 0.125\nhost1 host2 0.5\nhost2 host10 0.25 2\n",
    "networkx": "\n".join(nx.generate_edgelist(GRAPH)),
    "gml": "\n".join(nx.generate_gml(GRAPH)),
    "numpy's numbers": "\n".join(
        " ".join(f"{cell:.18e}" for cell in row)
        for row in [(8, 9, 0.5, 0), (9, 10, 0.25, 2), (10, 8, 0.125, 0)]
    ),
    "a first line with spaces": "0 1 0.5\n1\t2\t0.25\t2\n2\t0\t0.125\t0\n",
    "names with a hash": "R #1,R #2,0.5 # fast\nR #2,R #3,0.25,2\nR #3,R #1,0.125 #1\n",
    "graphml": "\n".join(nx.generate_graphml(GRAPH)),
    "graphml in utf-16": "\n".join(nx.generate_graphml(GRAPH)).encode("utf-16"),
}


@pytest.fixture
def read(tmp_path):
    def read(content, name="links.txt", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return dt.topology.read(tmp_path / name, **options)

    return read


@pytest.mark.parametrize("way", SAVED)
def test_a_graph_reads_the_same_however_it_was_saved(read, way):
    topology = read(SAVED[way], "links.graphml" if "graphml" in way else "links.txt")
    assert topology.matrix().tolist() == [[0.875, 0, 0.125], [0.5, 0.5, 0], [0, 0, 0.75]]
    assert topology.matrix(delay=2).tolist() == [[0, 0, 0], [0, 0, 0], [0, 0.25, 0]]


def test_links_go_both_ways_if_the_caller_or_the_file_says_so(read):
    listed = read("a b\nb c\n", undirected=True)
    described = read("\n".join(nx.generate_graphml(nx.path_graph(3))), "links.graphml")
    typed = read("Source,Target,Type\n0,1,Undirected\n1,2,Undirected\n")
    for topology in listed, described, typed:
        np.testing.assert_array_equal(topology.matrix(), dt.Topology(nx.path_graph(3)).matrix())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.25", ""), "line 3: Edge 1 -> 2 has weight None"),
        (CLEAN.replace("0.25", "-1"), "line 3: .* has weight -1"),
        (CLEAN.replace(",2\n", ",1.5\n"), "line 3: .* has delay 1.5"),
        (CLEAN.replace(",2\n", ",5000\n"), "line 3: .* from 0 to 1000"),
        (CLEAN.replace("delay", "delay_ms"), "line 1: call column 'delay_ms'"),
        (CLEAN + "0,1,0.4,0\n", "line 5: the link 0 -> 1 is there already"),
        (CLEAN.replace("1,2,", "1,,"), "line 3: a link needs"),
        ("left,right\n0,1\n1,0\n", "line 1: a header must name"),
        ("left,right\na,b\nb,c\n", "line 1: a header must name"),
        ("0 1 {'weight': 1}\n2\n", "line 2: expected two nodes"),
        ("0.5 x 0.5\n0 0.5 0.5\n0.5 0.5 0\n", "line 1: the matrix has 'x'"),
        ("0 1 1 1 1\n", "line 1: it has 5 cells"),
    ],
)
def test_a_fault_is_named_with_its_file_and_line(read, content, message):
    with pytest.raises(dt.UsageError, match=rf"links\.txt, {message}"):
        read(content)


def test_nodes_may_be_called_like_a_header(read):
    assert read("node0 node1\nnode1 node2\nnode2 node0\n").graph().number_of_edges() == 3
    assert read("node1 node2\na b\nb a\n").size == 2


@pytest.mark.parametrize("size", [3, 4, 5])
@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
@pytest.mark.parametrize("names", ["none", "above", "around"])
def test_an_adjacency_matrix(read, size, kind, names):
    ring = nx.cycle_graph(size, kind)
    frame = nx.to_pandas_adjacency(nx.relabel_nodes(ring, "host{}".format), dtype=int)
    topology = read(frame.to_csv(header=names != "none", index=names == "around"))
    np.testing.assert_array_equal(topology.matrix(), dt.Topology(ring).matrix())


def test_a_matrixs_names_may_differ_in_letter_case(read):
    assert list(read(",A,B,C\na,0,1,0\nb,0,0,1\nc,1,0,0").graph().edges) == [(0, 1), (1, 2), (2, 0)]


def test_a_mixing_matrix_is_read_as_it_stands(read):
    matrix = [[0.5, 0.5, 0], [0, 0.75, 0.25], [0.125, 0, 0.875]]
    assert read("\n".join(" ".join(map(str, row)) for row in matrix)).matrix().tolist() == matrix
    assert read("0 1 0.5\n1 2 0.5\n2 0 0.5\n").graph().has_edge(2, 0)


def test_graphml_follows_its_declared_encoding_and_refuses_a_latency(read):
    body = "\n".join(nx.generate_graphml(nx.Graph([("A", "B")]))).replace('"A"', '"东"')
    declared = f'<?xml version="1.0" encoding="GBK"?>{body}'.encode("gbk")
    assert read(declared, "links.graphml").size == 2
    with pytest.raises(dt.UsageError, match="call attribute 'latency' weight, or delay"):
        read("\n".join(nx.generate_graphml(nx.Graph([(0, 1, {"latency": 3})]))), "links.graphml")


def test_one_way_links_that_do_not_connect_suggest_undirected(read):
    with pytest.raises(dt.TopologyError, match="--undirected"):
        read("0 1\n1 2\n").require(3, "row")


def test_broken_graphml_is_named(read):
    with pytest.raises(dt.UsageError, match=r"links\.graphml is not valid GraphML.*line 1"):
        read("<graphml><graph>", "links.graphml")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dt.topology.ring(10**9), "limited to 1,048,576 nodes"),
        (lambda: dt.Simulator(10**9), "limited to 1,048,576 nodes"),
        (lambda: dt.topology.complete(10**5), "above the limit"),
        (lambda: dt.topology.gnp(10**5, 0.5), "above the limit"),
    ],
)
def test_a_graph_that_would_not_fit_is_refused_before_it_is_built(build, message):
    with pytest.raises(dt.TopologyError, match=message):
        build()


@pytest.mark.parametrize("store", [np.array, scipy.sparse.coo_array])
@pytest.mark.parametrize(
    "matrix",
    [
        nx.to_numpy_array(nx.cycle_graph(5), dtype=int),
        nx.to_numpy_array(nx.cycle_graph(5, nx.DiGraph)),
        np.array([[0.5, 0.5, 0], [0, 0.75, 0.25], [0.125, 0, 0.875]]),
    ],
)
def test_matrix_market_reads_like_the_plain_matrix(read, tmp_path, store, matrix):
    scipy.io.mmwrite(tmp_path / "m.mtx", store(matrix))
    plain = read("\n".join(" ".join(map(str, row)) for row in matrix)).matrix()
    windows = (tmp_path / "m.mtx").read_text().replace("\n", "\r\n").encode("utf-16")
    for topology in dt.topology.read(tmp_path / "m.mtx"), read(windows):
        np.testing.assert_array_equal(topology.matrix(), plain)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("coordinate real general\n2 2 1\n1 2 0,5", "line 3: .* not '0,5'"),
        ("coordinate real general\n2 3 1\n1 2 1", "1 entries in 2 by 3"),
        ("coordinate real general\n2 2 2\n1 2 1", "no square matrix"),
        ("coordinate real general\n2 2 1\n1 3 1", "no square matrix"),
        ("coordinate pattern symmetric\n2 2 2\n1 2\n2 1", "there twice"),
        ("coordinate complex general\n2 2 1\n1 2 1 1", "complex"),
        ("array real general\n100000 100000\n1", "10,000,000,000 entries"),
    ],
)
def test_a_faulty_matrix_market_file_is_named(read, content, message):
    with pytest.raises(dt.UsageError, match=message):
        read(f"%%MatrixMarket matrix {content}")
