"""The release's tests that fail today, because they assert a result that has been corrected.

Each key is the start of a row of the upgrade table in docs/deployment.md. Under it, each test has
words from its failure, so that it cannot fail for another reason unnoticed.
"""

DIFFERENCES = {
    "When a token is refused, `WWW-Authenticate` has": {
        "credentials::a_refusal_tells_the_operator_why_and_the_caller_nothing": "invalid_token",
    },
    "A reload that removes a key closes the streams": {
        "lifecycle::a_reload_drops_nothing_and_applies_to_the_next_request": "early eof",
    },
    "A repeat of a delivered webhook gets 200": {
        "webhooks::a_copy_with_only_the_other_of_two_signatures_is_a_replay": "already_delivered",
        "webhooks::a_retry_passes_and_a_replay_does_not": "already_delivered",
        "webhooks::a_sender_that_leaves_early_cannot_deliver_twice": "delivery_in_flight",
        "test_fleet::test_a_delivery_that_got_503_may_come_again": "200 == 401",
        "test_fleet::test_what_redis_has_lost_is_not_admitted_again": "assert {200, ",
        "test_webhooks::test_each_format": "already_delivered",
    },
    "A fetched key set may have 1,000 keys": {
        "test_limits::test_a_key_set": "'200' == '401'",
    },
}
