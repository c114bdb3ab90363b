# zmq_send only queues a message. On a busy machine, libzmq's thread may take it milliseconds later.

from libc.errno cimport errno
from libc.stdint cimport int64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

ctypedef void (*release_call)(void *, void *) noexcept nogil
ctypedef int (*lend_call)(zmq_msg_t *, void *, size_t, release_call, void *) noexcept nogil

cdef lend_call zmq_msg_init_data = <lend_call>libzmq_function("zmq_msg_init_data")
cdef receive_call zmq_msg_send = <receive_call>libzmq_function("zmq_msg_send")

# When libzmq had handed the last watched message to every subscriber's connection. It is not in the loop,
# as libzmq's thread may outlive that.
cdef volatile int64_t departed_ns = 0


cdef void note_departure(void *data, void *_hint) noexcept nogil:
    global departed_ns
    departed_ns = monotonic_ns()
    free(data)


cdef int send_watched(Socket socket, bytes frame) except -1:
    cdef zmq_msg_t message
    cdef void *data = malloc(len(frame))
    if data == NULL or zmq_msg_init_data(&message, data, len(frame), note_departure, NULL) < 0:
        free(data)
        raise MemoryError
    memcpy(data, <const char *>frame, len(frame))
    while zmq_msg_send(&message, socket.handle, ZMQ_DONTWAIT) < 0:
        raise_unless_interrupted(errno)
    return 0
