"""Records what GNU Radio's sinks send. The files beside this one came from 3.10.5.1 (Debian 12).

Run it in this folder, with the Python that has GNU Radio. Value i of the stream is (i + 1)(1 - 2j) / 1024,
and a vector of 20 holds M=2, N=4, K=2: G, users, eve.
"""

import json

import pmt
import zmq
from gnuradio import blocks, gr, zeromq

VALUES = [(i + 1) * (1 - 2j) / 1024 for i in range(60)]
EVERY_TYPE = [
    *(pmt.PMT_T, pmt.PMT_F, pmt.PMT_NIL, pmt.intern("pilot"), pmt.from_long(3), pmt.from_long(2**40)),
    *(pmt.from_complex(1j), pmt.make_tuple(pmt.from_uint64(7), pmt.from_double(0.5))),
    *(pmt.to_pmt({"snr": 20.0, "id": 1}), pmt.make_vector(2, pmt.PMT_T), pmt.cons(pmt.PMT_T, pmt.PMT_F)),
    *(getattr(pmt, f"init_{kind}vector")(3, [1, 2, 3]) for kind in ("u8", "s8", "u16", "s16", "u32", "s32")),
    *(getattr(pmt, f"init_{kind}vector")(3, [1, 2, 3]) for kind in ("u64", "f32", "f64", "c32", "c64")),
]


def record(name, sink, graph):
    receiver = zmq.Context.instance().socket(zmq.SUB)
    receiver.subscribe(b"")
    receiver.connect(sink.last_endpoint())
    receiver.poll(500)  # time for the subscription to reach the sink
    graph.start()
    assert receiver.poll(5000)
    with open(f"{name}.json", "w") as file:
        print(json.dumps([frame.hex() for frame in receiver.recv_multipart()]), file=file)
    graph.stop()
    graph.wait()
    receiver.close()


def stream(name, vectors, length=20, key="", tags=None):
    graph = gr.top_block()
    marks = [
        gr.python_to_tag({"offset": 0, "key": pmt.intern("k"), "value": each, "srcid": pmt.PMT_F})
        for each in tags or []
    ]
    source = blocks.vector_source_c(VALUES[: vectors * length], False, length, marks)
    sink = zeromq.pub_sink(gr.sizeof_gr_complex, length, "tcp://127.0.0.1:*", 100, tags is not None, -1, key)
    graph.connect(source, sink)
    record(name, sink, graph)


def message(name, value):
    graph = gr.top_block()
    source, sink = blocks.message_strobe(value, 50), zeromq.pub_msg_sink("tcp://127.0.0.1:*")
    graph.msg_connect(source, "strobe", sink, "in")
    record(name, sink, graph)


stream("one", 1)
stream("three", 3)
stream("key", 3, key="csi")
stream("no-tags", 3, tags=[])
stream("key-and-tags", 3, key="csi", tags=EVERY_TYPE)
stream("wrong-length", 1, length=19)
stream("wrong-length-with-tags", 1, length=19, tags=EVERY_TYPE[:1])
message("pmt-vector", pmt.init_c32vector(20, VALUES[:20]))
message("pmt-pdu", pmt.cons(pmt.make_dict(), pmt.init_c32vector(20, VALUES[:20])))
message("pmt-of-a-fitting-size", pmt.init_c32vector(19, VALUES[:19]))
