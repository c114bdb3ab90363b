// The irsp core as an Arduino library. A sketch gives its size and a function that latches a pattern.
#ifndef IRSP_H
#define IRSP_H

#include <Arduino.h>

#include "../core/irsp_board.h"

// With no Columns, irsctl takes the grid to be square.
template <uint16_t Elements, uint8_t Bits, uint16_t Columns = 0>
class IrspBoard {
    static_assert(Elements >= 1 && Elements <= IRSP_MAX_ELEMENTS, "Elements must be from 1 to 16384");
    static_assert(Bits >= 1 && Bits <= IRSP_MAX_BITS, "Bits must be from 1 to 8");
    static_assert(Columns <= Elements, "Columns must be at most Elements");
    static_assert((uint32_t)Elements * Bits + 7 <= (size_t)-1, "The pattern is too large for this chip");

public:
    static constexpr size_t patternBytes = IRSP_PATTERN_SIZE(Elements, Bits);

    // Must return only once the surface shows `pattern`: the states packed, with element 0 in the top bits.
    typedef void (*Latch)(const uint8_t *pattern);

    static uint8_t state(const uint8_t *pattern, uint16_t element) {
        return irsp_state(pattern, element, Bits);
    }

    // Latches state 0 everywhere, and tells the host. `latchMicros` is the longest that `latch` takes.
    // Nothing else may read or print to `host`.
    void begin(Stream &host, Latch latch, uint32_t latchMicros) {
        host_ = &host;
        latch_ = latch;
        irsp_config config = {};
        config.elements = Elements;
        config.bits = Bits;
        config.columns = Columns;
        config.latch_us = latchMicros;
        config.name = "irsctl arduino";
        config.write = onWrite;
        config.latch = onLatch;
        config.context = this;
        irsp_board_init(&board_, &config, memory_, sizeof memory_);
    }

    // Answers the host and runs the watchdog. Call it from loop(), with no delay(): an Uno's receive buffer
    // fills in 5 ms at 115200 baud.
    void poll() {
        for (int count = host_->available(); count > 0; count--) {
            uint8_t byte = host_->read();
            irsp_board_receive(&board_, &byte, 1, millis());
        }
        irsp_board_tick(&board_, millis());
    }

private:
    static void onWrite(void *self, const uint8_t *bytes, size_t size) {
        static_cast<IrspBoard *>(self)->host_->write(bytes, size);
    }

    static void onLatch(void *self, const uint8_t *pattern, size_t) {
        static_cast<IrspBoard *>(self)->latch_(pattern);
    }

    Stream *host_;
    Latch latch_;
    irsp_board board_;
    uint8_t memory_[IRSP_MEMORY_SIZE(Elements, Bits)];
};

#endif
