/* All that main.c needs of a chip. A port to another one implements these. */
#ifndef HARDWARE_H
#define HARDWARE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define SURFACE_LATCH_US(size) (10u + 4u * (size)) /* an upper bound: half a microsecond a bit */

void hardware_start(void);
uint32_t hardware_random(void);
/* Sleeps until a byte arrives or a millisecond ends. The chip resets if this is not called for 0.5 s. */
void hardware_idle(void);

uint32_t clock_ms(void);
bool uart_read(uint8_t *byte);
void uart_write(void *context, const uint8_t *bytes, size_t size);
void surface_latch(void *context, const uint8_t *pattern, size_t size);

void on_millisecond(void);
void on_uart(void);

#endif
