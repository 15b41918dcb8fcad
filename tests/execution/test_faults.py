"""Each failure at each stage of a job: the run can be completed, at the right value and bill."""

import warnings
from functools import cache, partial
from itertools import product

import clouds
import pytest
from clouds import Body
from systems import X, Z

import hybrid_lchs as hl
from hybrid_lchs.execution.providers import ibm

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.slow]
PROBLEM = hl.Problem(0.3 * Z + 1j * X, [1, 0])
KINDS = clouds.KINDS | {"braket sets": partial(clouds.Braket, sets=(5, 6000))}
STAGES = [
    *product(KINDS, ["send", "accept", "lookup", "poll", "fetch"]),
    *product(["braket sets", "ionq"], ["child"]),
]
RESULT_STAGES = [(kind, stage) for kind, stage in STAGES if stage in ("fetch", "child")]
BROKEN = [404, Body(""), Body("null"), Body("{}"), Body('{"0": 0.5, "1'), Body("[1, 2]")]


@cache
def plan():
    return hl.plan(PROBLEM, Z, precision=0.15, shots=1200, seed=0)


@cache
def without_sampling_error():
    """The stand-ins give each outcome its expected count, so only rounding is left."""
    return hl.estimate(PROBLEM, Z, precision=0.15, shots=10**8, seed=0).value


class Run:
    """One run on a stand-in, which each call resumes from a checkpoint or from the last tally."""

    def __init__(self, cloud, path):
        self.cloud, self._how = cloud, {"checkpoint": path}
        self.booking = plan().on(cloud.device(2))
        self.repeats = []
        assert self.booking.jobs > 1

    def call(self):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                return hl.run(plan(), self.cloud.device(2), **self._how)
            except BaseException as error:
                if not self._how.get("checkpoint"):
                    self._how = {"resume": error.tally}
                raise
            finally:
                self.repeats += [str(w.message) for w in caught if "sent again" in str(w.message)]

    def fail(self, stage, fault, **how):
        """Hit the second job as it is sent, and the first job at any later stage."""
        if stage == "lookup":
            self.cloud.fail("accept", "drop", job=1)
        if stage == "child" and isinstance(self.cloud, clouds.IonQ):
            self.cloud.aggregate = False
        job = {"send": 1, "accept": 1, "lookup": None}.get(stage, 0)
        self.cloud.fail(stage, fault, job=job, **how)

    def finish(self, wasted=0):
        """Complete the run. All that was billed is in the result, but for the `wasted` shots."""
        result = hl.combine(plan(), self.call())
        assert result.value == pytest.approx(without_sampling_error(), abs=0.02)
        assert plan().resources.shots <= result.shots == self.cloud.billed - wasted
        assert result.shots <= 1.1 * self.booking.shots

    def finish_as_booked(self):
        self.finish()
        assert (len(self.cloud.jobs), self.cloud.billed) == (self.booking.jobs, self.booking.shots)


@pytest.fixture
def start(monkeypatch, tmp_path):
    def start(kind, stored=True):
        monkeypatch.setattr(ibm, "_ROWS", 5)
        cloud = KINDS[kind](monkeypatch)
        cloud.sampled = False
        return Run(cloud, tmp_path / "run.jsonl" if stored else None)

    return start


@pytest.mark.parametrize("fault", [429, 500, 503, "drop", "timeout"])
@pytest.mark.parametrize(("kind", "stage"), STAGES)
@pytest.mark.exhaustive
def test_a_passing_outage_is_waited_out(start, kind, stage, fault):
    run = start(kind)
    # That outlasts the retries of every client.
    run.fail(stage, fault, seconds=100)
    run.finish_as_booked()
    assert 100 < run.cloud.clock < 400 or stage == "accept"
    assert 0 < run.cloud.faults_met < 200
    assert bool(run.repeats) == (stage == "send" and "braket" not in kind)


@pytest.mark.parametrize(
    ("fault", "stored", "remedy"),
    [
        (502, True, "try again later"),
        (401, False, "credentials"),
        (403, True, "credentials"),
        ("kill", True, None),
        ("kill", False, None),
    ],
)
@pytest.mark.parametrize(("kind", "stage"), STAGES)
@pytest.mark.exhaustive
def test_a_lasting_fault_ends_the_call_and_is_no_ground_to_pay_twice(
    start, kind, stage, fault, stored, remedy
):
    run = start(kind, stored)
    run.fail(stage, fault)
    if (stage, fault) == ("accept", 502):
        run.cloud.fail("lookup", fault)
    for _ in range(1 if stage == "accept" or fault == "kill" else 2):
        with pytest.raises(clouds.Killed if fault == "kill" else RuntimeError, match=remedy):
            run.call()
    run.cloud.heal()
    if stage in ("send", "accept", "lookup"):
        # What was never sent is packed afresh, so the bill may differ a little from the booking.
        run.finish()
    else:
        run.finish_as_booked()
    assert bool(run.repeats) == (stage == "send" and "braket" not in kind)


@pytest.mark.parametrize("text", ["", "null", "{}", "<html>"])
@pytest.mark.parametrize(("kind", "stage"), list(product(KINDS, ["accept", "poll"])))
@pytest.mark.exhaustive
def test_a_malformed_receipt_or_status_is_asked_for_again(start, kind, stage, text):
    run = start(kind)
    run.fail(stage, Body(text), seconds=20)
    run.finish_as_booked()
    assert run.cloud.faults_met


@pytest.mark.parametrize("fault", [404, Body("{}"), Body("null")], ids=str)
@pytest.mark.parametrize("kind", ["ibm", "ionq"])
def test_a_broken_lookup_proves_nothing(start, kind, fault):
    run = start(kind)
    run.fail("lookup", fault)
    for _ in range(2):
        with pytest.raises(RuntimeError, match="did not confirm the job tagged hybrid-lchs-"):
            run.call()
    assert len(run.cloud.jobs) == 2
    run.cloud.heal()
    run.finish()


@pytest.mark.parametrize(
    ("kind", "empty"), [("ibm", '{"jobs": [], "count": 0}'), ("ionq", '{"jobs": [], "next": null}')]
)
def test_a_lookup_allows_for_a_lagging_list(start, kind, empty):
    run = start(kind)
    run.fail("lookup", Body(empty), seconds=5)
    run.finish_as_booked()
    assert run.cloud.faults_met


@pytest.mark.parametrize("kind", KINDS)
def test_a_refused_job_is_not_retried(start, kind):
    run = start(kind)
    run.fail("send", 400)
    with pytest.raises(RuntimeError, match=r"the stand-in says no.*Mend what"):
        run.call()
    assert run.cloud.faults_met == 1
    run.cloud.heal()
    run.finish()


@pytest.mark.parametrize("fault", [404, Body("null")], ids=str)
@pytest.mark.parametrize(("kind", "stage"), RESULT_STAGES)
@pytest.mark.exhaustive
def test_a_result_that_lags_is_fetched_in_the_same_call(start, kind, stage, fault):
    run = start(kind)
    run.fail(stage, fault, seconds=5)
    run.finish_as_booked()
    assert run.cloud.faults_met


def assert_first_job_is_missing(run):
    announcement = r"job job-0 on .* gave no result.*next call fetches once more"
    with pytest.raises(RuntimeError, match=announcement) as caught:
        run.call()
    assert len(run.cloud.jobs) == run.booking.jobs
    return caught.value


@pytest.mark.parametrize("fault", BROKEN, ids=str)
@pytest.mark.parametrize(("kind", "stage"), RESULT_STAGES)
@pytest.mark.exhaustive
def test_a_result_that_stays_missing_is_sent_again_with_a_warning(start, kind, stage, fault):
    run = start(kind, stored=BROKEN.index(fault) % 2)
    run.fail(stage, fault)
    error = assert_first_job_is_missing(run)
    assert error.tally.shots == run.cloud.billed - run.cloud.job(0).billed > 0
    assert not run.repeats
    run.finish(wasted=run.cloud.job(0).billed)
    assert ["job-0" in each for each in run.repeats] == [True]


@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize(("kind", "stage"), [*RESULT_STAGES, *product(KINDS, ["poll"])])
@pytest.mark.exhaustive
def test_a_missing_result_that_turns_up_is_not_paid_twice(start, kind, stage, stored):
    run = start(kind, stored)
    run.fail(stage, 404)
    assert_first_job_is_missing(run)
    # A call that could not look does not count as the second look.
    run.cloud.heal()
    run.fail(stage, 403)
    with pytest.raises(RuntimeError, match="credentials"):
        run.call()
    run.cloud.heal()
    run.finish_as_booked()
    assert not run.repeats


@pytest.mark.parametrize("kind", KINDS)
def test_a_job_that_has_expired_is_sent_again(start, kind):
    run = start(kind)
    run.fail("poll", 404)
    assert_first_job_is_missing(run)
    run.finish(wasted=run.cloud.job(0).billed)
    assert run.repeats


@pytest.mark.parametrize(
    ("kind", "damage"),
    [
        *product(["ibm", "braket sets", "ionq"], ["row short", "row over"]),
        *product(["ibm", "braket", "braket sets"], ["wide"]),
        *product(["braket", "braket sets", "ionq"], ["half lost"]),
        ("ionq", "no results"),
    ],
)
def test_a_result_of_the_wrong_shape_is_never_used(start, kind, damage):
    run = start(kind)
    run.cloud.damages[0] = damage
    assert_first_job_is_missing(run)
    run.finish(wasted=run.cloud.job(0).billed)


def test_only_the_missing_row_of_a_job_is_sent_again(start):
    run = start("braket sets")
    run.cloud.damages[0] = "first row gone"
    assert "for 1 of its 2 circuits" in str(assert_first_job_is_missing(run))
    run.finish(wasted=run.cloud.job(0).shots)


def test_ionqs_children_stand_in_for_a_missing_aggregate(start):
    run = start("ionq")
    run.cloud.aggregate = False
    run.finish_as_booked()


@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize("fate", ["failed", "cancelled"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.exhaustive
def test_a_failed_job_is_reported_and_only_it_runs_again(start, kind, fate, stored):
    run = start(kind, stored)
    run.cloud.fates[0] = fate
    message = r"job-0 on .* gave no result.*(failed|cancell?ed).*sends only those circuits again"
    with pytest.raises(RuntimeError, match=message) as caught:
        run.call()
    assert caught.value.tally.shots == run.cloud.billed > 0
    run.finish()
    assert ["job-0" in each for each in run.repeats] == [True]


@pytest.mark.parametrize("kind", ["braket sets", "ionq"])
def test_a_job_that_partly_fails_keeps_its_other_rows(start, kind):
    run = start(kind)
    run.cloud.fates[0] = "partly"
    with pytest.raises(RuntimeError, match=r"no result for 1 of.*an ion was lost"):
        run.call()
    run.finish()


@pytest.mark.parametrize("kind", KINDS)
def test_an_unknown_status_is_waited_on_and_then_reported(start, kind):
    run = start(kind)
    run.cloud.fates[0] = "archived"
    assert "unknown status 'archived'" in str(assert_first_job_is_missing(run))
    assert 600 < run.cloud.clock < 1200
    run.finish()
    assert run.repeats


@pytest.mark.parametrize("kind", KINDS)
def test_too_few_shots_are_used_as_they_are_with_a_warning(start, kind):
    cloud = start(kind).cloud
    full = hl.combine(plan(), hl.run(plan(), cloud.device(2)))
    cloud.jobs.clear()
    cloud.shots_run[0] = 20
    with pytest.warns(UserWarning, match=r"job-0 on .* returned \d+ of"):
        short = hl.combine(plan(), hl.run(plan(), cloud.device(2)))
    assert short.shots == cloud.billed < full.shots
    assert short.stderr > 1.05 * full.stderr


@pytest.mark.parametrize("kind", KINDS)
def test_one_shot_gives_no_variance_and_is_sent_again(start, kind):
    run = start(kind)
    run.cloud.shots_run[0] = 1
    assert "too few shots" in str(assert_first_job_is_missing(run))
    run.finish(wasted=run.cloud.job(0).billed)


def test_an_error_being_handled_is_not_taken_for_the_cause_of_the_next(start):
    """The second call runs inside the `except` block of a 404, and meets an unrelated error."""
    run = start("ionq")
    run.fail("lookup", 404)
    try:
        run.call()
    except RuntimeError:
        run.cloud.heal()
        run.cloud.formats = ("novel.json.v9",)
        for _ in range(3):
            with pytest.raises(RuntimeError, match="Upgrade hybrid_lchs") as caught:
                run.call()
            assert "does not send it again" in str(caught.value)
    run.cloud.formats = ("probabilities.json.v2",)
    run.finish()
    assert not run.repeats


def test_a_time_limit_names_the_jobs_and_leaves_them_open(start):
    cloud = start("braket").cloud
    cloud.fates[0] = "running"
    with pytest.raises(TimeoutError, match=r"job-0.*waits for them again"):
        hl.run(plan(), cloud.device(2, poll_timeout_seconds=0))


def test_a_single_hadamard_test_does_not_promise_to_resume(start):
    cloud = start("ionq").cloud
    cloud.fail("fetch", 404)
    with pytest.raises(RuntimeError, match="repeating it sends all its circuits again"):
        hl.hadamard_test(PROBLEM, Z, 1.0, 0.5, -1.0, device=cloud.device(), shots=100)
