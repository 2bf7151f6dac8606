import asyncio

from dask_opt.workflows.tuning._throttle import Throttle


def test_the_first_passes_at_once_and_the_next_wait_for_an_urgent_one():
    async def scenario():
        throttle = Throttle(3600)
        await asyncio.wait_for(throttle.wait(), 60)
        later = [asyncio.create_task(throttle.wait()) for _ in range(3)]
        done, _ = await asyncio.wait(later, timeout=0.01)
        assert not done
        await asyncio.wait_for(asyncio.gather(throttle.wait(urgent=True), *later), 60)

    asyncio.run(scenario())


def test_a_group_passes_by_itself_when_its_time_is_up():
    async def scenario():
        throttle = Throttle(0.02)
        for _ in range(2):
            await asyncio.wait_for(asyncio.gather(*(throttle.wait() for _ in range(3))), 60)

    asyncio.run(scenario())
