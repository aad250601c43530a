CBL APOST
000100 IDENTIFICATION DIVISION.                                         GREET010
000200 PROGRAM-ID. GREET.                                               GREET020
000300* GREETS EACH NAME, AND COUNTS THE INPUTS OF ONE SCHEDULE.        GREET030
000400 DATA DIVISION.                                                   GREET040
000500 WORKING-STORAGE SECTION.                                         GREET050
000600 77  GET-UNIQUE          PIC X(4)  VALUE 'GU  '.                  GREET060
000700 77  INSERT-CALL         PIC X(4)  VALUE 'ISRT'.                  GREET070
000800 77  SEEN                PIC 9(4)  VALUE 0.                       GREET080
000900 77  NEXT-PLACE          PIC S9(4) COMP.                          GREET090
001000 01  REQUEST.                                                     GREET100
001100     05  REQUEST-LL      PIC S9(4) COMP.                          GREET110
001200     05  FILLER          PIC X(2).                                GREET120
001300     05  REQUEST-CODE    PIC X(6).                                GREET130
001400     05  REQUEST-NAME    PIC X(60).                               GREET140
001500 01  ANSWER.                                                      GREET150
001600     05  ANSWER-LL       PIC S9(4) COMP.                          GREET160
001700     05  FILLER          PIC X(2)  VALUE LOW-VALUES.              GREET170
001800     05  ANSWER-TEXT     PIC X(100).                              GREET180
001900 LINKAGE SECTION.                                                 GREET190
002000     COPY IOPCB.                                                  GREET200
002100 PROCEDURE DIVISION.                                              GREET210
002200     ENTRY 'DLITCBL' USING IO-PCB.                                GREET220
002300     PERFORM READ-REQUEST                                         GREET230
002400     PERFORM UNTIL IO-STATUS = 'QC'                               GREET240
002500         ADD 1 TO SEEN                                            GREET250
002600         MOVE 1 TO NEXT-PLACE                                     GREET260
002700         STRING 'HELLO, ' DELIMITED BY SIZE                       GREET270
002800                REQUEST-NAME DELIMITED BY '  '                    GREET280
002900                ' (' SEEN ')' DELIMITED BY SIZE                   GREET290
003000             INTO ANSWER-TEXT WITH POINTER NEXT-PLACE             GREET300
003100         COMPUTE ANSWER-LL = NEXT-PLACE + 3                       GREET310
003200         CALL 'CBLTDLI' USING INSERT-CALL IO-PCB ANSWER           GREET320
003300         PERFORM READ-REQUEST                                     GREET330
003400     END-PERFORM                                                  GREET340
003500     GOBACK.                                                      GREET350
003600 READ-REQUEST.                                                    GREET360
003700     MOVE SPACES TO REQUEST-NAME                                  GREET370
003800     CALL 'CBLTDLI' USING GET-UNIQUE IO-PCB REQUEST.              GREET380
