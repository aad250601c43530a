/* Replies with the text that follows the transaction code, backwards. */
#include <ims.h>
#include <string.h>

struct segment {
    short length; /* counts these four bytes too */
    short reserved;
    char text[32763];
};

int main(void) {
    IO_PCB_TYPE *io = __pcblist[0];
    static struct segment request, answer;
    while (ctdli("GU  ", io, &request) == 0) {
        char *end = request.text + request.length - 4;
        char *blank = memchr(request.text, ' ', end - request.text);
        int count = 0;
        while (blank != NULL && --end > blank) {
            answer.text[count++] = *end;
        }
        answer.length = count + 4;
        if (count != 0 && ctdli("ISRT", io, &answer) != 0) {
            return 1;
        }
    }
    return memcmp(io->stat_code, "QC", 2) != 0;
}
