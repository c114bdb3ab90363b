"""The flags that inject faults into an emulated link, one for each field of Faults."""

from irsctl.cli.options import Flag, flag_group

FAULT_FLAGS = {
    "bit_flip": Flag(float, "Chance that a byte has one bit flipped."),
    "drop": Flag(float, "Chance that a byte is lost."),
    "repeat": Flag(float, "Chance that a byte arrives twice."),
    "lost_ack": Flag(float, "Chance that a reply is lost."),
    "late_ack": Flag(float, "Chance that a reply is late."),
    "late_ms": Flag(float, "How late. Default 500."),
    "noise": Flag(bool, "Drown the line in endless noise."),
    "stall": Flag(bool, "The board never reads."),
    "noise_every_s": Flag(float, "Mean time between bursts of noise."),
    "stall_every_s": Flag(float, "Mean time between spells in which the board does not read."),
    "reboot_every_s": Flag(float, "Mean time between reboots."),
    "unplug_every_s": Flag(
        float, "Mean time between unplugs. It comes back as a new device, behind the link."
    ),
    "outage_ms": Flag(float, "The length of a burst, a spell or an unplug. Default 500."),
    "seed": Flag(int, "Seed of the faults. Default 0."),
}

fault_flags = flag_group("faults", FAULT_FLAGS)
