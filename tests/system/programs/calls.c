/* Makes the calls that its input lists, each as FUNCTION,PCB[,TEXT], and replies with their status
 * codes. In a conversation, the text PAD stands for the scratch pad, and PAD=CODE gives it a code. */
#include <ims.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

struct segment {
    short length, reserved;
    char text[32763];
};

static struct segment first, input, area, reply;
static int schedules;

static void set_text(struct segment *segment, const char *text) {
    segment->length = 4 + strlen(text);
    segment->reserved = 0;
    strcpy(segment->text, text);
}

static int call(char *function, void *pcb, char *text) {
    if (text == NULL) {
        return ctdli(function, pcb);
    } else if (strcmp(function, "CHNG") == 0) {
        return ctdli(3, function, pcb, text);
    } else if (strncmp(text, "PAD", 3) == 0) {
        area = first;
        area.length -= text[3] == '-';
        area.reserved = text[3] == '!';
        if (text[3] == '=') {
            memset(area.text + 2, ' ', 8);
            memcpy(area.text + 2, text + 4, strlen(text + 4));
        }
        area.text[10]++;
        return ctdli(function, pcb, &area);
    }
    set_text(&area, strcmp(text, "EMPTY") == 0 ? "" : text);
    return strcmp(text, "MOD") == 0 ? ctdli(function, pcb, &area, "LAYOUT  ") : ctdli(function, pcb, &area);
}

int main(void) {
    IO_PCB_TYPE *io = __pcblist[0];
    char codes[1000];
    int early = ctdli("GN", io, &input);
    if (ctdli("GU", io, &first) != 0 || early != ('Q' << 8 | 'E') || ++schedules != 1) {
        return 1;
    }
    int is_conversation = first.text[0] == 0;
    input = first;
    if (is_conversation) {
        memset(&input, 0, sizeof input);
        ctdli("GN", io, &input);
    }
    char *rest = input.text, *end = codes + sprintf(codes, "%d:", is_conversation ? first.text[10] : 0);
    for (char *word; (word = strsep(&rest, " ")) != NULL;) {
        char *function = strsep(&word, ","), *pcb = strsep(&word, ",");
        if (strcmp(function, "SEGV") == 0) {
            *(volatile int *)0 = 0;
        } else if (strcmp(function, "QUIT") == 0) {
            exit(atoi(pcb));
        } else if (strcmp(function, "STRAY") == 0) {
            ctdli("GU", codes, &area);
        } else if (pcb != NULL) {
            int status = call(function, __pcblist[atoi(pcb)], word);
            end += status == 0 ? sprintf(end, " ok") : sprintf(end, " %c%c", status >> 8, status & 255);
        }
    }
    /* An express PCB gets the codes out, whatever has become of the reply. */
    ALT_PCB_TYPE *report = __pcblist[1];
    set_text(&reply, codes);
    return ctdli("CHNG", report, io->lterm) || ctdli("ISRT", report, &reply) || ctdli("PURG", report);
}
