/* Moves the messages of the queue `words` to `echoes`, through the sample transaction ECHO.
 *
 *     cc client.c $(pkg-config --cflags --libs sharedq) -o client
 */
#include <sharedq.h>
#include <stdio.h>
#include <stdlib.h>

static int check(int status) {
    if (status < 0) {
        fprintf(stderr, "error: %s\n", sharedq_error());
        exit(1);
    }
    return status;
}

int main(void) {
    sharedq_client *client;
    sharedq_terminal *terminal;
    sharedq_message *message;
    check(sharedq_connect(NULL, &client));
    check(sharedq_logon(NULL, NULL, &terminal));

    while (check(sharedq_read(client, "words", 0, &message)) == SHAREDQ_OK) {
        char input[100];
        size_t len;
        const char *word = sharedq_message_body(message, &len);
        len = (size_t)sprintf(input, "ECHO %.*s", len < 90 ? (int)len : 90, word);

        sharedq_reply *reply;
        check(sharedq_ask(terminal, input, len, SHAREDQ_FOREVER, &reply));
        sharedq_output echo = {.queue = "echoes"};
        echo.body = sharedq_reply_segment(reply, 0, &echo.len);
        check(sharedq_finish(message, &echo, 1)); /* the delete and the put, or neither */
        sharedq_reply_free(reply);
    }
    sharedq_close(client);
    return check(sharedq_logoff(terminal));
}
