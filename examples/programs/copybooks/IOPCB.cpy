      * THE I/O PCB.
       01  IO-PCB.
           05  IO-LTERM        PIC X(8).
           05  FILLER          PIC X(2).
           05  IO-STATUS       PIC X(2).
           05  IO-DATE         PIC S9(7) COMP-3.
           05  IO-TIME         PIC S9(7) COMP-3.
           05  IO-SEQUENCE     PIC S9(9) COMP.
           05  IO-MOD-NAME     PIC X(8).
           05  IO-USER         PIC X(8).
           05  IO-GROUP        PIC X(8).
           05  IO-TIMESTAMP    PIC X(12).
           05  IO-USER-KIND    PIC X.
           05  FILLER          PIC X(3).
