// A surface behind a chain of 74HC595-like shift registers.
//
//   irsctl board check --port /dev/ttyACM0 --baud 115200
#include <Irsp.h>

const uint16_t ELEMENTS = 256;
const uint8_t BITS = 1;
const uint16_t COLUMNS = 16;
const uint32_t BAUD = 115200;

const uint8_t DATA_PIN = 2;
const uint8_t CLOCK_PIN = 3;
const uint8_t LATCH_PIN = 4;
const uint8_t DISABLE_PIN = 5;  // to /OE, with a pull-up: the registers hold rubbish until the first latch

const uint32_t MICROS_PER_BYTE = 200;  // an upper bound for shiftOut at 16 MHz

IrspBoard<ELEMENTS, BITS, COLUMNS> board;

// Element 0 goes first, so it ends in the register that is farthest from the Arduino.
void latch(const uint8_t *pattern) {
    for (size_t i = 0; i < board.patternBytes; i++) shiftOut(DATA_PIN, CLOCK_PIN, MSBFIRST, pattern[i]);
    digitalWrite(LATCH_PIN, HIGH);
    digitalWrite(LATCH_PIN, LOW);
    digitalWrite(DISABLE_PIN, LOW);
}

void setup() {
    digitalWrite(DISABLE_PIN, HIGH);
    pinMode(DISABLE_PIN, OUTPUT);
    pinMode(DATA_PIN, OUTPUT);
    pinMode(CLOCK_PIN, OUTPUT);
    pinMode(LATCH_PIN, OUTPUT);
    Serial.begin(BAUD);
    board.begin(Serial, latch, MICROS_PER_BYTE * board.patternBytes);
}

void loop() { board.poll(); }
