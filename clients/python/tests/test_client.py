"""Runs against the group in $SHAREDQ_HOME. `cargo test` starts one, and then runs this."""

import gc
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import unittest
import weakref
from concurrent.futures import ThreadPoolExecutor

import sharedq

PATIENCE = 30


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def put_pid(client, queue):
    client.put(queue, str(os.getpid()))


@sharedq.worker("numbers", to="halves", retry=sharedq.Retry(attempts=2, backoff=0))
def halve(job):
    return str(int(job.text) // 2)


class ShoutingClient(sharedq.Client):
    def put(self, queue, body, *, delay=0):
        super().put(queue, body.upper(), delay=delay)


class Base(unittest.TestCase):
    def setUp(self):
        self.client = sharedq.Client()
        self.addCleanup(self.client.close)
        self.queue = self.id()[-60:]

    def drain(self, queue):
        jobs = self.client.read_many(queue, 1000, timeout=0)
        self.client.finish(jobs)
        return [job.text for job in jobs]

    def start(self, script):
        command = [sys.executable, "-u", "-c", f"import sharedq, sys\n{script}", self.queue]
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        child = subprocess.Popen(command, text=True, **pipes)
        self.addCleanup(child.communicate)
        self.addCleanup(child.kill)
        return child


class Queues(Base):
    def test_a_block_commits_its_puts_or_none_of_them(self):
        self.client.put(self.queue, "é")
        with self.assertRaises(KeyError), self.client.read(self.queue) as job:
            job.put("outputs", "lost")
            raise KeyError
        with self.client.read("other", self.queue) as job:
            self.assertEqual((job.body, job.deliveries, job.queue), ("é".encode(), 2, self.queue))
            job.put("outputs", memoryview(b"kept"))
            job.put("outputs", "late", delay=3600)
        self.assertEqual(self.drain("outputs"), ["kept"])
        self.assertEqual(self.client.counts("outputs"), (0, 0, 1, 0))
        self.assertIsNone(self.client.read(self.queue, timeout=0.01))
        self.assertRaises(sharedq.InvalidError, job.finish)

    def test_a_job_stays_locked_after_a_refusal_and_returns_when_it_is_dropped(self):
        puts = [self.client.put_once(self.queue, text, key="k") for text in "ab"]
        self.assertEqual(puts, [True, False])
        job = self.client.read(self.queue)
        job.put("", "nowhere")
        self.assertRaises(sharedq.InvalidError, job.finish)
        self.assertEqual(self.client.counts(self.queue).locked, 1)
        del job
        job = self.client.read(self.queue, timeout=0)
        self.assertEqual(self.client.purge(self.queue), 1)
        self.assertRaises(sharedq.LockLostError, job.finish)

    def test_bad_arguments_raise(self):
        self.assertRaises(sharedq.NotRunningError, sharedq.Client, "nowhere")
        self.assertRaises(sharedq.InvalidError, sharedq.Client, access="pigeon")
        self.assertRaises(TypeError, self.client.put, self.queue, 5)
        self.assertRaises(sharedq.InvalidError, self.client.put, self.queue, bytes(17 << 20))
        for time_ in (-1, float("nan"), float("inf")):
            self.assertRaises(sharedq.InvalidError, self.client.put, self.queue, "", delay=time_)
        self.assertEqual(self.client.counts(self.queue), (0, 0, 0, 0))

    def test_other_threads_run_while_one_waits_and_closing_ends_its_wait(self):
        with ThreadPoolExecutor(4) as pool:
            reads = [pool.submit(self.client.read, self.queue) for _ in range(4)]
            self.client.put_many(self.queue, ["a", "b", "c"])
            eventually(lambda: sum(read.done() for read in reads) == 3)
            [last] = [read for read in reads if not read.done()]
            self.client.close()
            self.assertRaises(sharedq.InvalidError, last.result, PATIENCE)
        self.assertEqual(sorted(r.result().text for r in reads if r is not last), ["a", "b", "c"])

    def test_children_use_the_client_and_leave_the_parents_job_alone(self):
        self.client.put("held", "mine")
        job = self.client.read("held")
        waiter = threading.Thread(target=lambda: self.client.read("wake").finish())
        waiter.start()
        for method in multiprocessing.get_all_start_methods():
            context = multiprocessing.get_context(method)
            child = context.Process(target=put_pid, args=(self.client, self.queue))
            child.start()
            child.join(PATIENCE)
            self.assertEqual(self.drain(self.queue), [str(child.pid)], method)
        self.client.put("wake", "")
        waiter.join()
        job.finish()

    def test_ctrl_c_ends_a_wait_and_unlocks_the_job(self):
        self.client.put(self.queue, "work")
        for wait in ("client.read('never')", "sharedq.Terminal().receive()"):
            child = self.start(
                f"with sharedq.Client() as client, client.read(sys.argv[1]):\n print()\n {wait}"
            )
            child.stdout.readline()
            child.send_signal(signal.SIGINT)
            self.assertIn("KeyboardInterrupt", child.communicate(timeout=PATIENCE)[1])
            self.assertEqual(self.client.counts(self.queue), (1, 0, 0, 0))


class Objects(Base):
    def test_every_kind_of_body_is_put_as_it_was_at_the_call(self):
        buffer = bytearray(b"abcd")
        bodies = [b"bytes", "é", buffer, memoryview(buffer)[::2]]
        self.client.put_many(queue=self.queue, bodies=iter(bodies))
        with self.client.read(queue=self.queue) as job:
            job.put(queue=self.queue, body=buffer)
            buffer[0] = 0
        self.assertRaises(TypeError, self.client.put_many, self.queue, [b"lost", None])
        self.assertRaises(UnicodeEncodeError, self.client.put, self.queue, "\ud800")
        self.assertEqual(self.drain(self.queue), ["é", "abcd", "ac", "abcd"])

    def test_a_job_takes_attributes_and_is_unlocked_when_its_cycle_is_collected(self):
        self.client.put(self.queue, "old")
        job = self.client.read(self.queue)
        self.assertIs(type(job), sharedq.Job)
        self.assertEqual(repr(job), f"<Job {job.id:x} of {self.queue!r}, 3 bytes>")
        self.assertRaises(TypeError, pickle.dumps, job)
        job.body = b"new"
        self.assertEqual(job.text, "new")
        job.itself = job
        reference = weakref.ref(job)
        del job
        gc.collect()
        self.assertIsNone(reference())
        self.assertEqual(self.drain(self.queue), ["old"])

    def test_subclasses_work(self):
        class FakeJob(sharedq.Job):
            def __init__(self, body):
                self.body = body

        self.assertEqual(FakeJob(body=b"fake").text, "fake")
        with ShoutingClient() as client, pickle.loads(pickle.dumps(client)) as copy:
            copy.put(self.queue, "hello")
        self.assertEqual(self.drain(self.queue), ["HELLO"])

    def test_jobs_commit_together_only_if_one_thread_has_read_them_and_all_are_locked(self):
        self.client.put_many(self.queue, ["a", "b", "c"])
        first, second = self.client.read_many(self.queue, 2)
        with ThreadPoolExecutor(1) as pool:
            foreign = pool.submit(self.client.read, self.queue).result()
        self.assertRaises(sharedq.InvalidError, self.client.finish, [first, foreign])
        foreign.finish()
        self.assertRaises(sharedq.InvalidError, self.client.finish, [first, foreign])
        self.assertRaises(sharedq.InvalidError, foreign.put, self.queue, "late")
        first.put(self.queue, "from a")
        second.put(self.queue, "from b")
        self.client.finish([first, second])
        self.assertFalse(first.is_locked or second.is_locked)
        self.assertEqual(self.drain(self.queue), ["from a", "from b"])

    def test_a_job_can_be_used_while_another_thread_finishes_it(self):
        self.client.put(self.queue, "work")
        job = self.client.read(self.queue)
        with ThreadPoolExecutor(1) as pool:
            finished = pool.submit(job.finish)
            while not finished.done():
                job.body = job.body
            finished.result()
        self.assertEqual(self.client.counts(self.queue), (0, 0, 0, 0))

    def test_a_forked_child_cannot_settle_its_parents_job(self):
        self.client.put(self.queue, "mine")
        job = self.client.read(self.queue)

        def try_to_settle():
            self.assertRaisesRegex(sharedq.Error, "fork", job.finish)
            self.assertRaisesRegex(sharedq.Error, "fork", job.unlock)
            self.client.close()

        child = multiprocessing.get_context("fork").Process(target=try_to_settle)
        child.start()
        child.join(PATIENCE)
        self.assertEqual(child.exitcode, 0)
        job.finish()


class Workers(Base):
    def test_results_are_put_and_a_job_that_always_fails_is_suspended(self):
        self.client.put_many("numbers", ["8", "many", "20"])
        with self.assertLogs("sharedq") as logs:
            halve.run(until_empty=True)
        self.assertIn("is suspended", logs.output[-1])
        self.assertEqual(self.client.counts("numbers"), (0, 0, 0, 1))
        self.client.put("numbers", "2")
        context = multiprocessing.get_context("spawn")
        child = context.Process(target=halve.run, kwargs={"until_empty": True})
        child.start()
        child.join(PATIENCE)
        self.assertEqual(self.drain("halves"), ["4", "10", "1"])

    def test_sigterm_lets_the_job_finish(self):
        self.client.put_many(self.queue, ["first", "second"])
        child = self.start(
            "sharedq.worker(sys.argv[1], to='drained')(lambda _: input('\\n')).run()"
        )
        child.stdout.readline()
        child.terminate()
        child.communicate("result\n", timeout=PATIENCE)
        self.assertEqual(child.returncode, 0)
        self.assertEqual((self.drain("drained"), self.drain(self.queue)), (["result"], ["second"]))


class Transactions(Base):
    def test_replies_rejections_and_other_messages_are_told_apart(self):
        with sharedq.Terminal(lterm="PYTHON") as terminal:
            self.assertEqual(terminal.ask("PYTHON a note").segments, [])
            self.assertEqual(terminal.ask("ECHO one", b"\xff").segments, [b"one", b"\xff"])
            self.assertRaisesRegex(sharedq.RejectedError, "DFS064", terminal.ask, "NOSUCH")
            self.assertRaises(sharedq.RejectedError, sharedq.Terminal, lterm=terminal.lterm)
            note = terminal.receive(PATIENCE)
            self.assertEqual((note.text, note.answers), ("a note", None))
        with sharedq.Terminal(lterm="PYTHON") as terminal:
            self.assertIsNone(terminal.receive(0))

    def test_a_python_program_holds_a_conversation(self):
        with sharedq.Terminal() as terminal:
            self.assertEqual(terminal.ask("BASKET tea").text, "item 1 is noted")
            terminal.ask("jam")
            self.assertTrue(terminal.is_in_conversation)
            self.assertEqual(terminal.ask("done").text, "you have tea, jam")
            self.assertRaisesRegex(sharedq.RejectedError, "Unicode", terminal.ask, b"BASKET \xff")


if __name__ == "__main__":
    unittest.main()
