/* The vector table, and what C needs before main. There is no C library. */
#include "hardware.h"
#include "registers.h"

#define SYSTEM_VECTORS 15
#define SYSTICK_VECTOR 14

extern uint32_t stack_top[], data_image[], data_start[], data_end[], bss_start[], bss_end[];

int main(void);
void on_reset(void);

/* A reboot latches the safe pattern, and tells the host. */
static void reboot(void) {
    SCB_AIRCR = SCB_AIRCR_RESET;
    for (;;) {
    }
}

/* Any exception that is not listed becomes a hard fault, by way of its null vector. */
__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[SYSTEM_VECTORS + USART_IRQ + 1])(void);
} vectors = {
    stack_top,
    {
        on_reset,
        reboot, /* non-maskable interrupt */
        reboot, /* hard fault */
        [SYSTICK_VECTOR] = on_millisecond,
        [SYSTEM_VECTORS + USART_IRQ] = on_uart,
    },
};

void on_reset(void) {
    /* After a DFU upload, ST's bootloader jumps here with its own vectors, and perhaps interrupts. */
    for (uint32_t irq = 0; irq < NVIC_IRQ_COUNT; irq += 32) NVIC_ICER(irq) = ~0u;
    SCB_VTOR = (uint32_t)&vectors;
    __asm__ volatile("dsb\nisb" ::: "memory");

    const uint32_t *from = data_image;
    for (uint32_t *to = data_start; to != data_end; to++) *to = *from++;
    for (uint32_t *to = bss_start; to != bss_end; to++) *to = 0;
    main();
    reboot();
}

/* The compiler calls these two to copy and clear structures. `volatile` stops it calling them from here. */
void *memcpy(void *to, const void *from, size_t size) {
    for (size_t i = 0; i < size; i++) ((volatile uint8_t *)to)[i] = ((const uint8_t *)from)[i];
    return to;
}

void *memset(void *to, int value, size_t size) {
    for (size_t i = 0; i < size; i++) ((volatile uint8_t *)to)[i] = (uint8_t)value;
    return to;
}
