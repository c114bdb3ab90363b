/* Joins the irsp core to the hardware. The Makefile defines ELEMENTS, BITS and GRID_COLUMNS. */
#include "hardware.h"
#include "irsp_board.h"

#if ELEMENTS < 1 || ELEMENTS > IRSP_MAX_ELEMENTS || BITS < 1 || BITS > IRSP_MAX_BITS || \
    GRID_COLUMNS > ELEMENTS
#error "ELEMENTS must be from 1 to 16384, BITS from 1 to 8, and GRID_COLUMNS at most ELEMENTS"
#endif

int main(void) {
    static uint8_t memory[IRSP_MEMORY_SIZE(ELEMENTS, BITS)];
    static irsp_board board;

    hardware_start();
    const irsp_config config = {
        .elements = ELEMENTS,
        .bits = BITS,
        .columns = GRID_COLUMNS,
        .latch_us = SURFACE_LATCH_US(IRSP_PATTERN_SIZE(ELEMENTS, BITS)),
        .boot_seq = hardware_random(),
        .name = "irsctl stm32f405",
        .write = uart_write,
        .latch = surface_latch,
    };
    if (!irsp_board_init(&board, &config, memory, sizeof memory)) return 1;

    for (;;) {
        uint8_t byte;
        if (uart_read(&byte)) irsp_board_receive(&board, &byte, 1, clock_ms());
        irsp_board_tick(&board, clock_ms());
        hardware_idle();
    }
}
