import pytest

from ppprtk.errors import InputError
from ppprtk_adapters.config.tables import MqttConfig
from ppprtk_adapters.publish.broker import Broker


def test_credentials_go_only_to_the_broker_that_they_are_for():
    table = MqttConfig(url="mqtts://me:hush@home.example", password="secret", ca_file="ca.pem")
    same, other = Broker.at("mqtts://HOME.example:8883", table), Broker.at("mqtts://other.example", table)
    assert (same.address.user, same.options) == ("me", table)
    assert (other.address.user, other.options.password, other.options.ca_file) == ("", None, None)
    assert "hush" not in repr(Broker.at(table.url, table))


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"url": "mqtt://me:hush@host.example/topic"}, "with no topic"),
        ({"url": "mqtt://me:hush@host.example:99999"}, "HOST"),
        ({"url": "mqtt://host.example", "ca_file": __file__}, "must begin with mqtts://"),
        ({"url": "mqtts://host.example", "ca_file": __file__}, "not a usable PEM"),
        ({"url": "mqtts://host.example", "cert_file": "absent.pem"}, "absent.pem: no such file"),
        ({"url": "mqtt://host.example", "password_file": "absent"}, "absent: No such file"),
    ],
)
def test_mistakes_are_named_before_any_connection(table, cause):
    with pytest.raises(InputError, match=cause) as raised:
        Broker.at(table["url"], MqttConfig(**table)).check()
    assert "hush" not in str(raised.value)
