/* The few registers that this port uses, under ST's names. */
#ifndef REGISTERS_H
#define REGISTERS_H

#include <stdint.h>

#include "pins.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define BIT(number) (1u << (number))

#define RCC_CR REGISTER(0x40023800)
#define RCC_CR_HSION BIT(0)
#define RCC_CR_HSEON BIT(16)
#define RCC_CR_HSERDY BIT(17)
#define RCC_CR_PLLON BIT(24)
#define RCC_CR_PLLRDY BIT(25)
#define RCC_PLLCFGR REGISTER(0x40023804)
#define RCC_PLLCFGR_FIELDS 0x0F437FFFu
#define RCC_PLLCFGR_PLLN(n) ((n) << 6)
#define RCC_PLLCFGR_PLLSRC_HSE BIT(22)
#define RCC_PLLCFGR_PLLQ(q) ((q) << 24)
#define RCC_CFGR REGISTER(0x40023808)
#define RCC_CFGR_SW_PLL 2u
#define RCC_CFGR_SWS_FIELD (3u << 2)
#define RCC_CFGR_SWS_HSI 0u
#define RCC_CFGR_SWS_PLL BIT(3)
#define RCC_CFGR_PPRE1_DIV4 (5u << 10)
#define RCC_CFGR_PPRE2_DIV2 (4u << 13)
#define RCC_AHB1ENR REGISTER(0x40023830)
#define RCC_AHB1ENR_GPIOEN(pin) BIT((pin) / 16)
#define RCC_AHB2ENR REGISTER(0x40023834)
#define RCC_AHB2ENR_RNGEN BIT(6)
#define RCC_APB1ENR REGISTER(0x40023840)
#define RCC_APB2ENR REGISTER(0x40023844)

#define FLASH_ACR REGISTER(0x40023C00)
#define FLASH_ACR_LATENCY_5WS 5u
#define FLASH_ACR_ICEN BIT(9)
#define FLASH_ACR_DCEN BIT(10)

/* A pin is 16 times its port, plus its number. */
#define PA(number) (number)
#define PB(number) (16 + (number))
#define PC(number) (32 + (number))
#define PD(number) (48 + (number))
#define PE(number) (64 + (number))

#define GPIO(pin, offset) REGISTER(0x40020000u + 0x400u * ((pin) / 16) + (offset))
#define GPIO_MODER(pin) GPIO(pin, 0x00)
#define GPIO_MODE_OUTPUT 1u
#define GPIO_MODE_ALTERNATE 2u
#define GPIO_OSPEEDR(pin) GPIO(pin, 0x08)
#define GPIO_SPEED_MEDIUM 1u
#define GPIO_PUPDR(pin) GPIO(pin, 0x0C)
#define GPIO_PULL_UP 1u
#define GPIO_BSRR(pin) GPIO(pin, 0x18)
#define GPIO_AFR(pin) GPIO(pin, (pin) % 16 < 8 ? 0x20u : 0x24u)

/* The host's USART: its address, interrupt, clock and alternate function, and the pins that it can have. */
#define USART_IS(number, tx, rx) (HOST_USART == (number) && PIN_TX == (tx) && PIN_RX == (rx))
#if USART_IS(1, PB(6), PB(7)) || USART_IS(1, PA(9), PA(10))
#define USART_BASE 0x40011000
#define USART_IRQ 37
#define USART_ENABLE_BIT BIT(4)
#elif USART_IS(2, PA(2), PA(3)) || USART_IS(2, PD(5), PD(6))
#define USART_BASE 0x40004400
#define USART_IRQ 38
#define USART_ENABLE_BIT BIT(17)
#elif USART_IS(3, PB(10), PB(11)) || USART_IS(3, PC(10), PC(11)) || USART_IS(3, PD(8), PD(9))
#define USART_BASE 0x40004800
#define USART_IRQ 39
#define USART_ENABLE_BIT BIT(18)
#elif USART_IS(6, PC(6), PC(7))
#define USART_BASE 0x40011400
#define USART_IRQ 71
#define USART_ENABLE_BIT BIT(5)
#else
#error "pins.h: HOST_USART cannot use that PIN_TX and PIN_RX"
#endif
#define USART_IS_ON_APB2 (HOST_USART == 1 || HOST_USART == 6)
#define USART_FUNCTION (HOST_USART == 6 ? 8u : 7u)

#define USART_SR REGISTER(USART_BASE)
#define USART_SR_ORE BIT(3)
#define USART_SR_RXNE BIT(5)
#define USART_SR_TXE BIT(7)
#define USART_DR REGISTER(USART_BASE + 0x04)
#define USART_BRR REGISTER(USART_BASE + 0x08)
#define USART_CR1 REGISTER(USART_BASE + 0x0C)
#define USART_CR1_RE BIT(2)
#define USART_CR1_TE BIT(3)
#define USART_CR1_RXNEIE BIT(5)
#define USART_CR1_UE BIT(13)

#define IWDG_KR REGISTER(0x40003000)
#define IWDG_KR_RELOAD 0xAAAAu
#define IWDG_KR_START 0xCCCCu

#define RNG_CR REGISTER(0x50060800)
#define RNG_CR_RNGEN BIT(2)
#define RNG_SR REGISTER(0x50060804)
#define RNG_SR_DRDY BIT(0)
#define RNG_DR REGISTER(0x50060808)

/* The Cortex-M4's own. */
#define SYST_CSR REGISTER(0xE000E010)
#define SYST_CSR_RUN_WITH_INTERRUPT 7u
#define SYST_RVR REGISTER(0xE000E014)
#define SYST_CVR REGISTER(0xE000E018)
#define NVIC_ISER(irq) REGISTER(0xE000E100 + 4 * ((irq) / 32))
#define NVIC_ICER(irq) REGISTER(0xE000E180 + 4 * ((irq) / 32))
#define NVIC_IRQ_COUNT 82u
#define SCB_VTOR REGISTER(0xE000ED08)
#define SCB_AIRCR REGISTER(0xE000ED0C)
#define SCB_AIRCR_RESET 0x05FA0004u

#endif
