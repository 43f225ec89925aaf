"""A stock grpcio client that knows nothing but reflection."""

import pytest
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message_factory import GetMessageClass
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)


@pytest.fixture
def channel(sim_bench):
    return sim_bench.channel


@pytest.mark.parametrize(
    ("chip", "settings", "sent"),
    [
        ("stv2162", {"s_correction": 13}, ["01c0", "0240"]),
        ("stv6888", {"v_size": 70, "h_pos": 33}, ["0142", "0746"]),
        ("an5163k", {"bpf_off": True}, ["0d09"]),
        ("cxa1870s", {"v_size": 42}, ["0ea8"]),
        ("stv2216", {"av_switch": "SOURCE_EXTERNAL"}, ["1007"]),
    ],
)
def test_set_on_each_chips_service(channel, chip, settings, sent):
    reflection = ProtoReflectionDescriptorDatabase(channel)
    (service,) = [name for name in reflection.get_services() if chip in name]
    method = DescriptorPool(reflection).FindServiceByName(service).methods_by_name["Set"]
    request, response = map(GetMessageClass, (method.input_type, method.output_type))
    call = channel.unary_unary(f"/{service}/Set", request.SerializeToString, response.FromString)

    reply = call(request(device=chip, settings=settings), timeout=10)

    assert [write.bytes.hex() for write in reply.receipt.record.writes] == sent


@pytest.mark.parametrize("detail", ["ErrorInfo", "BadRequest", "PreconditionFailure"])
def test_an_errors_details_can_be_decoded(channel, detail):
    pool = DescriptorPool(ProtoReflectionDescriptorDatabase(channel))
    assert pool.FindMessageTypeByName(f"google.rpc.{detail}").fields
