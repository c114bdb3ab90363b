/* An Arduino behind a pty, on simavr and never faster than real time. It needs Linux.
 *
 *     arduino_on_pty CHIP SKETCH.hex [BOOTLOADER.hex]
 *
 * It prints the port, then "reset" at each reset, and a line such as "D 24 3c" whenever a port's levels or
 * directions change. As on a real board, opening the port resets it if DTR had dropped. */
#define _GNU_SOURCE
#include <avr_ioport.h>
#include <avr_uart.h>
#include <fcntl.h>
#include <pty.h>
#include <sim_avr.h>
#include <sim_hex.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/inotify.h>
#include <termios.h>
#include <time.h>
#include <unistd.h>

#define CLOCK_HZ 16000000
#define SLICE_CYCLES 4000 /* between looks at the pty */
#define MOST_LAG_S 0.02

typedef struct {
    char name;
    uint8_t levels, driven;
} io_port;

static avr_t *chip;
static int board_end, host_end;
static bool uart_is_full;
static io_port ports[] = {{.name = 'B'}, {.name = 'C'}, {.name = 'D'}};

static double seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static void show(const io_port *port) { printf("%c %02x %02x\n", port->name, port->levels, port->driven); }

static void on_levels(avr_irq_t *irq, uint32_t value, void *port) {
    ((io_port *)port)->levels = (uint8_t)value;
    show(port);
}

static void on_directions(avr_irq_t *irq, uint32_t value, void *port) {
    ((io_port *)port)->driven = (uint8_t)value;
    show(port);
}

static void on_byte(avr_irq_t *irq, uint32_t value, void *unused) {
    uint8_t byte = (uint8_t)value;
    fflush(stdout); /* whoever has had the acknowledgement can see the pins */
    if (write(board_end, &byte, 1) < 0) return; /* as on a wire, a byte that nobody takes is lost */
}

static void on_flow(avr_irq_t *irq, uint32_t value, void *is_full) { uart_is_full = is_full != NULL; }

static avr_irq_t *uart(int line) { return avr_io_getirq(chip, AVR_IOCTL_UART_GETIRQ('0'), line); }

static void connect_pins(void) {
    avr_irq_register_notify(uart(UART_IRQ_OUTPUT), on_byte, NULL);
    avr_irq_register_notify(uart(UART_IRQ_OUT_XON), on_flow, NULL);
    avr_irq_register_notify(uart(UART_IRQ_OUT_XOFF), on_flow, &uart_is_full);
    for (io_port *port = ports; port < ports + sizeof ports / sizeof *ports; port++) {
        avr_irq_t *lines = avr_io_getirq(chip, AVR_IOCTL_IOPORT_GETIRQ(port->name), 0);
        avr_irq_register_notify(lines + IOPORT_IRQ_REG_PORT, on_levels, port);
        avr_irq_register_notify(lines + IOPORT_IRQ_DIRECTION_ALL, on_directions, port);
    }
}

/* Returns the address at which the file begins. */
static uint32_t load(const char *path) {
    ihex_chunk_p chunks;
    int count = read_ihex_chunks(path, &chunks);
    if (count < 1) exit(EXIT_FAILURE); /* simavr has said why */
    for (int i = 0; i < count; i++) avr_loadcode(chip, chunks[i].data, chunks[i].size, chunks[i].baseaddr);
    return chunks[0].baseaddr;
}

static void reset(void) {
    uint32_t no_sleeps_or_echo = 0;
    avr_reset(chip);
    avr_ioctl(chip, AVR_IOCTL_UART_SET_FLAGS('0'), &no_sleeps_or_echo);
    uart_is_full = false;
    for (io_port *port = ports; port < ports + sizeof ports / sizeof *ports; port++) {
        avr_irq_t *lines = avr_io_getirq(chip, AVR_IOCTL_IOPORT_GETIRQ(port->name), 0);
        avr_raise_irq(lines + IOPORT_IRQ_DIRECTION_ALL, 0);
        avr_raise_irq(lines + IOPORT_IRQ_REG_PORT, 0);
    }
    puts("reset");
}

/* The kernel raises DTR when the port opens, and drops it when the port closes with HUPCL set. */
static void follow_dtr(int watch) {
    static bool is_raised;
    struct inotify_event event;
    struct termios settings;
    while (read(watch, &event, sizeof event) > 0) {
        if (event.mask & IN_OPEN && !is_raised) reset();
        tcgetattr(host_end, &settings);
        is_raised = event.mask & IN_OPEN || !(settings.c_cflag & HUPCL);
    }
}

/* Returns a descriptor that reports each opening and closing of the port. */
static int open_pty(void) {
    struct termios settings = {.c_cflag = CREAD | HUPCL};
    cfmakeraw(&settings);
    if (openpty(&board_end, &host_end, NULL, &settings, NULL)) {
        perror("openpty");
        exit(EXIT_FAILURE);
    }
    fcntl(board_end, F_SETFL, O_NONBLOCK);
    int watch = inotify_init1(IN_NONBLOCK);
    if (inotify_add_watch(watch, ttyname(host_end), IN_OPEN | IN_CLOSE) < 0) {
        perror("inotify");
        exit(EXIT_FAILURE);
    }
    printf("port %s\n", ttyname(host_end));
    return watch;
}

int main(int count, char **arguments) {
    if (count < 3 || !(chip = avr_make_mcu_by_name(arguments[1]))) {
        fputs("usage: arduino_on_pty CHIP SKETCH.hex [BOOTLOADER.hex]\n", stderr);
        return EXIT_FAILURE;
    }
    avr_init(chip);
    chip->frequency = CLOCK_HZ;
    load(arguments[2]);
    if (count > 3) chip->reset_pc = load(arguments[3]);
    chip->codeend = chip->flashend;
    connect_pins();
    int watch = open_pty();
    reset();
    fflush(stdout);

    for (double chip_s = seconds();; chip_s += (double)SLICE_CYCLES / CLOCK_HZ) {
        double lag_s = seconds() - chip_s;
        if (lag_s < 0) usleep((useconds_t)(-lag_s * 1e6));
        /* On a busy machine the sketch just runs slowly. A bootloader must catch up before it hears more, or
         * the host's silences would seem shorter to it than they were. */
        bool is_behind = lag_s > MOST_LAG_S, in_bootloader = chip->reset_pc && chip->pc >= chip->reset_pc;
        if (is_behind && !in_bootloader) chip_s += lag_s;
        follow_dtr(watch);
        uint8_t byte;
        while (!(is_behind && in_bootloader) && !uart_is_full && read(board_end, &byte, 1) == 1) {
            avr_raise_irq(uart(UART_IRQ_INPUT), byte);
        }
        for (avr_cycle_count_t end = chip->cycle + SLICE_CYCLES; chip->cycle < end;) {
            int state = avr_run(chip);
            if (state == cpu_Done || state == cpu_Crashed) return EXIT_FAILURE;
        }
    }
}
