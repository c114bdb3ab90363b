/* The Arduino IDE compiles only this folder, so the core that every port shares is brought in here. */
#include "../core/irsp_board.c"
#include "../core/irsp_codec.c"
