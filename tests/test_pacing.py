"""How one direction of an edge measures its link, at own pace."""

import pytest

from cednode.peer.own_pace.pacing import Gauge, Pacer

LATENCY, OFFSET = 0.02, 1000  # seconds; the two clocks differ by the second


def gauge_after(frames, rate, burst=0):
    """Each frame is a moment and a length. The link lets `burst` bytes through at once."""
    gauge, busy_until = Gauge(), 0
    for sent, length in [(0, 0), *frames]:
        busy_until = max(busy_until, sent) + max(0, length - burst) / rate
        gauge.observe(sent, busy_until + LATENCY + OFFSET, length)
    return gauge


def test_the_rate_is_the_links():
    assert gauge_after([(1, 900), (2, 900)], rate=1000).rate == pytest.approx(1000, abs=1)


def test_empty_messages_that_wait_in_a_queue_tell_nothing_of_latency_or_jitter():
    crowd = [(moment, length) for moment in range(1, 7) for length in (3000, 0)]
    gauge = gauge_after([*crowd, (30, 900), (31, 900), (32, 900)], rate=1000)
    assert gauge.least_interval == 0
    assert gauge.rate == pytest.approx(1000, abs=1)


def test_a_burst_that_a_shaper_lets_through_is_not_taken_for_the_links_rate():
    assert 900 < gauge_after([(1, 900), (2, 900)], rate=1000, burst=4000).rate < 2000


def test_after_a_pause_the_rate_is_back_at_once():
    assert gauge_after([(0.1, 900), (0.2, 900), (1, 9), (1.1, 9), (1.2, 9)], rate=10**4).rate > 9000


def test_one_late_message_counts_only_if_it_is_very_late():
    def rate_after(lateness):
        gauge = gauge_after([(1, 900), (2, 900)], rate=1000)
        gauge.observe(3, 3.9 + lateness + LATENCY + OFFSET, 900)
        return gauge.rate

    assert rate_after(1) == pytest.approx(1000, abs=1)
    assert rate_after(8.1) == pytest.approx(100, abs=1)


@pytest.mark.parametrize(("round_trip", "under_way"), [(0.1, 2), (2, 5), (20, 6)])
def test_no_more_is_sent_while_an_answer_is_overdue(round_trip, under_way):
    pacer = Pacer()
    pacer.note_sent(0, 100)
    pacer.note_answer(round_trip, arrived=1, rate=10**6)
    while pacer.is_open(least=1):
        pacer.note_sent(max(round_trip, pacer.next_due(least=1)), 100)
    assert pacer.count - 1 == under_way
