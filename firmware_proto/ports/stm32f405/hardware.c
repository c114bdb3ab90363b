/* An STM32F405 at 168 MHz, with the host on USART1 and the surface behind 74HC595-like shift registers. */
#include "hardware.h"

#include "registers.h"

/* Pins of port A. */
#define PIN_DISABLE 3 /* to /OE, with a pull-up: the registers hold rubbish until the first latch */
#define PIN_LATCH 4
#define PIN_CLOCK 5
#define PIN_DATA 7
#define PIN_TX 9
#define PIN_RX 10

#define CORE_HZ 168000000u
#define USART1_HZ (CORE_HZ / 2)
#define INTERNAL_MHZ 16u
#define BAUD_DIVIDER ((USART1_HZ + BAUD / 2) / BAUD)
#define RING_SIZE 256u

#if BAUD_DIVIDER < 16 || BAUD_DIVIDER > 0xFFFF
#error "BAUD must be from 1300 to 5250000"
#endif
#if CRYSTAL_MHZ != 0 && (CRYSTAL_MHZ < 4 || CRYSTAL_MHZ > 26)
#error "CRYSTAL_MHZ must be from 4 to 26, or 0 for the internal oscillator"
#endif

static volatile uint32_t milliseconds;
static volatile uint8_t ring[RING_SIZE];
static volatile uint32_t ring_written, ring_taken;

/* Bounded, so that a dead crystal cannot keep the safe pattern from the surface. (QEMU has no such flags.) */
static void await(const volatile uint32_t *status, uint32_t flag) {
    for (uint32_t tries = 0; tries < 50000 && !(*status & flag); tries++) {
    }
}

static void start_clocks(void) {
    /* Divide to 1 MHz and multiply to 336; the core gets half of that, and the random generator a seventh. */
    uint32_t source = INTERNAL_MHZ;
    if (CRYSTAL_MHZ) {
        RCC_CR |= RCC_CR_HSEON;
        await(&RCC_CR, RCC_CR_HSERDY);
        if (RCC_CR & RCC_CR_HSERDY) source = RCC_PLLCFGR_PLLSRC_HSE | CRYSTAL_MHZ;
    }
    uint32_t reserved = RCC_PLLCFGR & ~RCC_PLLCFGR_FIELDS;
    RCC_PLLCFGR = reserved | source | RCC_PLLCFGR_PLLN(336u) | RCC_PLLCFGR_PLLQ(7u);
    RCC_CR |= RCC_CR_PLLON;
    FLASH_ACR = FLASH_ACR_LATENCY_5WS | FLASH_ACR_ICEN | FLASH_ACR_DCEN;
    RCC_CFGR = RCC_CFGR_PPRE1_DIV4 | RCC_CFGR_PPRE2_DIV2;
    RCC_AHB1ENR |= RCC_AHB1ENR_GPIOAEN;
    RCC_AHB2ENR |= RCC_AHB2ENR_RNGEN;
    RCC_APB2ENR |= RCC_APB2ENR_USART1EN;
    await(&RCC_CR, RCC_CR_PLLRDY);
    RCC_CFGR |= RCC_CFGR_SW_PLL;
    await(&RCC_CFGR, RCC_CFGR_SWS_PLL);

    SYST_RVR = CORE_HZ / 1000 - 1;
    SYST_CVR = 0;
    SYST_CSR = SYST_CSR_RUN_WITH_INTERRUPT;
}

static void start_pins(void) {
    GPIOA_BSRR = GPIO_HIGH(PIN_DISABLE);
    GPIOA_AFRH |= GPIO_AFRH_USART1(PIN_TX) | GPIO_AFRH_USART1(PIN_RX);
    GPIOA_PUPDR |= GPIO_PULL_UP(PIN_RX);
    GPIOA_OSPEEDR |= GPIO_SPEED_MEDIUM(PIN_LATCH) | GPIO_SPEED_MEDIUM(PIN_CLOCK) |
                     GPIO_SPEED_MEDIUM(PIN_DATA) | GPIO_SPEED_MEDIUM(PIN_TX);
    GPIOA_MODER |= GPIO_MODE_OUTPUT(PIN_DISABLE) | GPIO_MODE_OUTPUT(PIN_LATCH) | GPIO_MODE_OUTPUT(PIN_CLOCK) |
                   GPIO_MODE_OUTPUT(PIN_DATA) | GPIO_MODE_ALTERNATE(PIN_TX) | GPIO_MODE_ALTERNATE(PIN_RX);
}

void hardware_start(void) {
    start_clocks();
    start_pins();
    USART1_BRR = BAUD_DIVIDER;
    USART1_CR1 = USART_CR1_UE | USART_CR1_TE | USART_CR1_RE | USART_CR1_RXNEIE;
    NVIC_ISER(USART1_IRQ) = BIT(USART1_IRQ % 32);
    IWDG_KR = IWDG_KR_START; /* if this firmware hangs, a reset brings the safe pattern */
}

uint32_t hardware_random(void) {
    RNG_CR = RNG_CR_RNGEN;
    await(&RNG_SR, RNG_SR_DRDY);
    return RNG_DR;
}

void hardware_idle(void) {
    IWDG_KR = IWDG_KR_RELOAD;
    /* Masked, or a byte that came between the test and the sleep would wait for the next millisecond. */
    __asm__ volatile("cpsid i" ::: "memory");
    if (ring_taken == ring_written) __asm__ volatile("wfi");
    __asm__ volatile("cpsie i" ::: "memory");
}

void on_millisecond(void) { milliseconds++; }

uint32_t clock_ms(void) { return milliseconds; }

/* A byte that is lost here, to an overrun or a full ring, fails its frame's CRC. */
void on_uart(void) {
    if (!(USART1_SR & (USART_SR_RXNE | USART_SR_ORE))) return;
    uint8_t byte = (uint8_t)USART1_DR;
    if (ring_written - ring_taken < RING_SIZE) {
        ring[ring_written % RING_SIZE] = byte;
        ring_written++;
    }
}

bool uart_read(uint8_t *byte) {
    if (ring_taken == ring_written) return false;
    *byte = ring[ring_taken % RING_SIZE];
    ring_taken++;
    return true;
}

void uart_write(void *context, const uint8_t *bytes, size_t size) {
    (void)context;
    for (size_t i = 0; i < size; i++) {
        while (!(USART1_SR & USART_SR_TXE)) {
        }
        USART1_DR = bytes[i];
        IWDG_KR = IWDG_KR_RELOAD; /* a long read-back at a low baud rate is not a hang */
    }
}

/* Changes pins, and holds them for 70 ns or more. */
static void drive(uint32_t changes) {
    GPIOA_BSRR = changes;
    __asm__ volatile("dsb\n.rept 12\nmov r0, r0\n.endr" ::: "memory");
}

/* Element 0 goes first, so it ends in the register that is farthest from the chip. */
void surface_latch(void *context, const uint8_t *pattern, size_t size) {
    (void)context;
    for (size_t i = 0; i < size; i++) {
        for (unsigned bit = 0x80; bit; bit >>= 1) {
            drive(GPIO_LOW(PIN_CLOCK) | (pattern[i] & bit ? GPIO_HIGH(PIN_DATA) : GPIO_LOW(PIN_DATA)));
            drive(GPIO_HIGH(PIN_CLOCK));
        }
    }
    drive(GPIO_HIGH(PIN_LATCH));
    drive(GPIO_LOW(PIN_LATCH) | GPIO_LOW(PIN_CLOCK) | GPIO_LOW(PIN_DISABLE));
}
