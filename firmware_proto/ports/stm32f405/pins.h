/* The pins, all chosen here. These are free on the pyboard and on Adafruit's Feather STM32F405. Both use PA9
 * to PA12 for USB, and the Feather measures its battery on PA3. */
#ifndef PINS_H
#define PINS_H

/* USART 1 is on PB6 and PB7 (or PA9 and PA10), 2 on PA2 and PA3, 3 on PB10 and PB11, and 6 on PC6 and PC7.
 * On the F4-Discovery PB6 goes to the audio chip, so take USART 6 there. */
#define HOST_USART 1
#define PIN_TX PB(6) /* pyboard X9, Feather SCL */
#define PIN_RX PB(7) /* X10, SDA */

/* Any pins of ports A to E. */
#define PIN_LATCH PA(4)   /* X5, A0 */
#define PIN_CLOCK PA(5)   /* X6, A1 */
#define PIN_DISABLE PA(6) /* X7, A2. To /OE, with a pull-up: the registers hold rubbish until the first latch */
#define PIN_DATA PA(7)    /* X8, A3 */

#endif
