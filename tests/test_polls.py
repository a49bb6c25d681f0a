from px3ctl.hal.device import VirtualClock, polls


def test_polls_begin_at_once_and_end_after_the_time_out():
    clock = VirtualClock()
    assert [clock.now() for _ in polls(1.0, 0.5, clock)] == [0.0, 0.5, 1.0, 1.5]


def test_a_turn_that_outlasts_the_time_out_is_followed_by_one_more():
    clock = VirtualClock()
    begun = []
    for _ in polls(1.0, 0.5, clock):
        begun.append(clock.now())
        clock.sleep(10)
    assert begun == [0.0, 10.5]


def test_a_time_out_that_has_passed_leaves_one_turn():
    assert len(list(polls(-1.0, 0.5, VirtualClock()))) == 1
