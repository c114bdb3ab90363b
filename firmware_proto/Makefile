# make test    the C tests, under the address and undefined-behaviour sanitizers
# make fuzz    the libFuzzer target for FUZZ_SECONDS (needs clang)
# make stm32   the STM32F405 image (needs gcc-arm-none-eabi), such as: make stm32 ELEMENTS=64 BITS=2 GRID_COLUMNS=8
# make qemu    that image under qemu-system-arm, which prints its serial port
# make arduino a sketch (needs arduino-builder, arduino-core-avr), such as: make arduino SKETCH=DirectPins
# make simavr  that sketch on a simulated chip (needs libsimavr-dev), which prints its serial port

BUILD ?= build
FUZZ_SECONDS ?= 30
FUZZ_CC ?= clang
CROSS ?= arm-none-eabi-

ELEMENTS ?= 256
BITS ?= 1
GRID_COLUMNS ?= 0
BAUD ?= 921600
CRYSTAL_MHZ ?= 0

SKETCH ?= ShiftRegisters
FQBN ?= arduino:avr:uno
CHIP ?= atmega328p

CORE := $(wildcard core/*.c)
STRICT := -std=c99 -Icore -Wall -Wextra -Wpedantic -Wconversion -Wshadow -Wstrict-prototypes -Wvla -Werror
CHECKED := $(STRICT) -g -O1 -fno-sanitize-recover=all -fno-omit-frame-pointer
STM32 := ports/stm32f405
IMAGE := $(BUILD)/stm32f405/irsp
# QEMU gives its serial ports to the USARTs in order.
HOST_USART = $(shell sed -n 's/^.define HOST_USART //p' $(STM32)/pins.h)
SKIPPED_USARTS = $(shell seq 2 $(HOST_USART) | sed 's/.*/-serial null/')
SKETCH_BUILD := $(abspath $(BUILD))/arduino/$(SKETCH)

.PHONY: test fuzz stm32 qemu arduino simavr clean

test: $(BUILD)/test_core $(BUILD)/test_vectors
	$(BUILD)/test_core
	$(BUILD)/test_vectors vectors.txt

$(BUILD)/test_%: tests/test_%.c $(CORE) $(wildcard core/*.h tests/*.h)
	@mkdir -p $(@D)
	$(CC) $(CHECKED) -fsanitize=address,undefined $< $(CORE) -o $@

fuzz: $(BUILD)/fuzz
	@mkdir -p $(BUILD)/corpus
	$(BUILD)/fuzz -max_total_time=$(FUZZ_SECONDS) -max_len=600 -verbosity=0 -print_final_stats=1 \
		-artifact_prefix=$(BUILD)/ $(BUILD)/corpus

$(BUILD)/fuzz: tests/fuzz.c $(CORE) $(wildcard core/*.h tests/*.h)
	@mkdir -p $(@D)
	$(FUZZ_CC) $(CHECKED) -fsanitize=fuzzer,address,undefined $< $(CORE) -o $@

# Always rebuilt, since the surface's size comes from the command line.
stm32:
	@mkdir -p $(dir $(IMAGE))
	$(CROSS)gcc $(STRICT) -mcpu=cortex-m4 -mthumb -Os -g -ffreestanding -nostdlib \
		-ffunction-sections -Wl,--gc-sections -T $(STM32)/stm32f405.ld \
		-DELEMENTS=$(ELEMENTS) -DBITS=$(BITS) -DGRID_COLUMNS=$(GRID_COLUMNS) \
		-DBAUD=$(BAUD) -DCRYSTAL_MHZ=$(CRYSTAL_MHZ) \
		$(wildcard $(STM32)/*.c) $(CORE) -lgcc -o $(IMAGE).elf
	$(CROSS)objcopy -O binary $(IMAGE).elf $(IMAGE).bin
	$(CROSS)size $(IMAGE).elf

qemu: stm32
	qemu-system-arm -M netduinoplus2 -display none -monitor none $(SKIPPED_USARTS) -serial pty -kernel $(IMAGE).elf

# The Arduino IDE's own builder, which finds this folder as a library. Debian's compiler lacks DECIMAL_DIG.
arduino:
	@mkdir -p $(SKETCH_BUILD)/objects $(SKETCH_BUILD)/libraries
	@ln -sfn $(CURDIR) $(SKETCH_BUILD)/libraries/Irsp
	arduino-builder -compile -warnings all -fqbn $(FQBN) -hardware /usr/share/arduino/hardware \
		-hardware /usr/share/arduino-builder -tools /usr/bin -libraries $(SKETCH_BUILD)/libraries \
		-prefs compiler.cpp.extra_flags=-DDECIMAL_DIG=__DECIMAL_DIG__ \
		-build-path $(SKETCH_BUILD)/objects examples/$(SKETCH)/$(SKETCH).ino; \
		status=$$?; rm $(SKETCH_BUILD)/libraries/Irsp; exit $$status
	cp $(SKETCH_BUILD)/objects/$(SKETCH).ino.hex $(SKETCH_BUILD).hex

$(BUILD)/arduino_on_pty: tests/arduino_on_pty.c
	@mkdir -p $(@D)
	$(CC) -O2 -Wall -Werror -isystem /usr/include/simavr $< -lsimavr -o $@

simavr: arduino $(BUILD)/arduino_on_pty
	$(BUILD)/arduino_on_pty $(CHIP) $(SKETCH_BUILD).hex | grep --line-buffered ^port

clean:
	rm -rf $(BUILD)
