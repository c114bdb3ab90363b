from libc.stdint cimport uint8_t, uint32_t


cdef extern from "irsp_board.h":
    enum:
        IRSP_PARSE_FRAME, IRSP_PARSE_DAMAGED

    ctypedef struct irsp_parser:
        pass

    ctypedef struct irsp_frame:
        uint8_t kind
        uint32_t seq
        const uint8_t *payload
        size_t size


cdef class Parser:
    cdef irsp_parser parser
    cdef bytes body

    cdef int take(self, uint8_t byte, irsp_frame *frame) noexcept


cpdef bytes pack(bytes states, int bits)
cpdef bytes encode(uint8_t kind, uint32_t seq, bytes payload=*)
