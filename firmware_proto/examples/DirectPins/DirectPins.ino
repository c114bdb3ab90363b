// A small surface with each bit of each element on a pin of its own.
//
//   irsctl board check --port /dev/ttyACM0 --baud 115200
#include <Irsp.h>

const uint8_t BITS = 1;
const uint16_t COLUMNS = 4;
const uint32_t BAUD = 115200;

// Row by row from the top left, and each element's highest bit first. Pins 0 and 1 carry the serial line,
// and the bootloader blinks pin 13.
const uint8_t PINS[] = {2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, A0, A1, A2, A3, A4};

const uint16_t ELEMENTS = sizeof PINS / BITS;
const uint32_t MICROS_PER_PIN = 25;  // an upper bound at 16 MHz

IrspBoard<ELEMENTS, BITS, COLUMNS> board;

void latch(const uint8_t *pattern) {
    const uint8_t *pin = PINS;
    for (uint16_t element = 0; element < ELEMENTS; element++) {
        uint8_t state = board.state(pattern, element);
        for (uint8_t bit = BITS; bit > 0; bit--) digitalWrite(*pin++, bitRead(state, bit - 1));
    }
}

void setup() {
    for (uint8_t pin : PINS) pinMode(pin, OUTPUT);
    Serial.begin(BAUD);
    board.begin(Serial, latch, MICROS_PER_PIN * sizeof PINS);
}

void loop() { board.poll(); }
