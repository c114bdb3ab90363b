/* An STM32F405 at 168 MHz, with the host on a USART and the surface behind 74HC595-like shift registers. */
#include "hardware.h"

#include "registers.h"

#define CORE_HZ 168000000u
#define USART_HZ (CORE_HZ / (USART_IS_ON_APB2 ? 2 : 4))
#define INTERNAL_MHZ 16u
#define BAUD_DIVIDER ((USART_HZ + BAUD / 2) / BAUD)
#define RING_SIZE 256u

#if BAUD_DIVIDER < 16 || BAUD_DIVIDER > 0xFFFF
#error "BAUD must be from 1300 to 5250000, or to half of each on USART 2 and 3"
#endif
#if CRYSTAL_MHZ != 0 && (CRYSTAL_MHZ < 4 || CRYSTAL_MHZ > 26)
#error "CRYSTAL_MHZ must be from 4 to 26, or 0 for the internal oscillator"
#endif
#define IS_ANY(pin, a, b, c, d, e) ((pin) == (a) || (pin) == (b) || (pin) == (c) || (pin) == (d) || (pin) == (e))
#if IS_ANY(PIN_LATCH, PIN_CLOCK, PIN_DATA, PIN_DISABLE, PIN_TX, PIN_RX) || \
    IS_ANY(PIN_CLOCK, PIN_LATCH, PIN_DATA, PIN_DISABLE, PIN_TX, PIN_RX) || \
    IS_ANY(PIN_DATA, PIN_LATCH, PIN_CLOCK, PIN_DISABLE, PIN_TX, PIN_RX) || \
    IS_ANY(PIN_DISABLE, PIN_LATCH, PIN_CLOCK, PIN_DATA, PIN_TX, PIN_RX)
#error "pins.h gives one pin two jobs"
#endif

static volatile uint32_t milliseconds;
static volatile uint8_t ring[RING_SIZE];
static volatile uint32_t ring_written, ring_taken;

/* Bounded, so that a dead crystal cannot keep the safe pattern from the surface. (QEMU has no such flags.) */
static void await(const volatile uint32_t *status, uint32_t field, uint32_t value) {
    for (uint32_t tries = 0; tries < 50000 && (*status & field) != value; tries++) {
    }
}

/* A bootloader may have left the PLL running, and it cannot be changed while it runs. */
static void stop_pll(void) {
    RCC_CR |= RCC_CR_HSION;
    RCC_CFGR = 0;
    await(&RCC_CFGR, RCC_CFGR_SWS_FIELD, RCC_CFGR_SWS_HSI);
    RCC_CR &= ~RCC_CR_PLLON;
    await(&RCC_CR, RCC_CR_PLLRDY, 0);
}

static void start_clocks(void) {
    stop_pll();
    /* Divide to 1 MHz and multiply to 336; the core gets half of that, and the random generator a seventh. */
    uint32_t source = INTERNAL_MHZ;
    if (CRYSTAL_MHZ) {
        RCC_CR |= RCC_CR_HSEON;
        await(&RCC_CR, RCC_CR_HSERDY, RCC_CR_HSERDY);
        if (RCC_CR & RCC_CR_HSERDY) source = RCC_PLLCFGR_PLLSRC_HSE | CRYSTAL_MHZ;
    }
    uint32_t reserved = RCC_PLLCFGR & ~RCC_PLLCFGR_FIELDS;
    RCC_PLLCFGR = reserved | source | RCC_PLLCFGR_PLLN(336u) | RCC_PLLCFGR_PLLQ(7u);
    RCC_CR |= RCC_CR_PLLON;
    FLASH_ACR = FLASH_ACR_LATENCY_5WS | FLASH_ACR_ICEN | FLASH_ACR_DCEN;
    RCC_CFGR = RCC_CFGR_PPRE1_DIV4 | RCC_CFGR_PPRE2_DIV2;
    RCC_AHB1ENR |= RCC_AHB1ENR_GPIOEN(PIN_TX) | RCC_AHB1ENR_GPIOEN(PIN_RX) | RCC_AHB1ENR_GPIOEN(PIN_LATCH) |
                   RCC_AHB1ENR_GPIOEN(PIN_CLOCK) | RCC_AHB1ENR_GPIOEN(PIN_DATA) |
                   RCC_AHB1ENR_GPIOEN(PIN_DISABLE);
    RCC_AHB2ENR |= RCC_AHB2ENR_RNGEN;
    *(USART_IS_ON_APB2 ? &RCC_APB2ENR : &RCC_APB1ENR) |= USART_ENABLE_BIT;
    await(&RCC_CR, RCC_CR_PLLRDY, RCC_CR_PLLRDY);
    RCC_CFGR |= RCC_CFGR_SW_PLL;
    await(&RCC_CFGR, RCC_CFGR_SWS_FIELD, RCC_CFGR_SWS_PLL);

    SYST_RVR = CORE_HZ / 1000 - 1;
    SYST_CVR = 0;
    SYST_CSR = SYST_CSR_RUN_WITH_INTERRUPT;
}

/* Replaces the field number `index`, among fields of `width` bits. */
static void set_field(volatile uint32_t *fields, unsigned index, unsigned width, uint32_t value) {
    *fields = (*fields & ~((BIT(width) - 1) << index * width)) | value << index * width;
}

static void set_mode(unsigned pin, uint32_t mode) {
    set_field(&GPIO_OSPEEDR(pin), pin % 16, 2, GPIO_SPEED_MEDIUM);
    if (mode == GPIO_MODE_ALTERNATE) set_field(&GPIO_AFR(pin), pin % 8, 4, USART_FUNCTION);
    set_field(&GPIO_MODER(pin), pin % 16, 2, mode);
}

#define SET_PIN(pin, high) (GPIO_BSRR(pin) = (high) ? BIT((pin) % 16) : BIT((pin) % 16 + 16))

static void start_pins(void) {
    SET_PIN(PIN_DISABLE, true);
    SET_PIN(PIN_LATCH, false);
    set_mode(PIN_DISABLE, GPIO_MODE_OUTPUT);
    set_mode(PIN_LATCH, GPIO_MODE_OUTPUT);
    set_mode(PIN_CLOCK, GPIO_MODE_OUTPUT);
    set_mode(PIN_DATA, GPIO_MODE_OUTPUT);
    set_field(&GPIO_PUPDR(PIN_RX), PIN_RX % 16, 2, GPIO_PULL_UP);
    set_mode(PIN_TX, GPIO_MODE_ALTERNATE);
    set_mode(PIN_RX, GPIO_MODE_ALTERNATE);
}

void hardware_start(void) {
    start_clocks();
    start_pins();
    USART_BRR = BAUD_DIVIDER;
    USART_CR1 = USART_CR1_UE | USART_CR1_TE | USART_CR1_RE | USART_CR1_RXNEIE;
    NVIC_ISER(USART_IRQ) = BIT(USART_IRQ % 32);
    IWDG_KR = IWDG_KR_START; /* if this firmware hangs, a reset brings the safe pattern */
}

uint32_t hardware_random(void) {
    RNG_CR = RNG_CR_RNGEN;
    await(&RNG_SR, RNG_SR_DRDY, RNG_SR_DRDY);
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
    if (!(USART_SR & (USART_SR_RXNE | USART_SR_ORE))) return;
    uint8_t byte = (uint8_t)USART_DR;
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
        while (!(USART_SR & USART_SR_TXE)) {
        }
        USART_DR = bytes[i];
        IWDG_KR = IWDG_KR_RELOAD; /* a long read-back at a low baud rate is not a hang */
    }
}

/* Keeps the pins as they are for 70 ns or more. */
static void hold(void) { __asm__ volatile("dsb\n.rept 12\nmov r0, r0\n.endr" ::: "memory"); }

/* Element 0 goes first, so it ends in the register that is farthest from the chip. */
void surface_latch(void *context, const uint8_t *pattern, size_t size) {
    (void)context;
    for (size_t i = 0; i < size; i++) {
        for (unsigned bit = 0x80; bit; bit >>= 1) {
            SET_PIN(PIN_CLOCK, false);
            SET_PIN(PIN_DATA, pattern[i] & bit);
            hold();
            SET_PIN(PIN_CLOCK, true);
            hold();
        }
    }
    SET_PIN(PIN_LATCH, true);
    hold();
    SET_PIN(PIN_LATCH, false);
    SET_PIN(PIN_CLOCK, false);
    SET_PIN(PIN_DISABLE, false);
    hold();
}
