"""The translator as a gRPC server."""

from apexdp._server import Context, only, serve
from apexdp.v1 import translator_pb2, translator_pb2_grpc
from translator_service.translation import translate


class _Servicer(translator_pb2_grpc.TranslatorServiceServicer):
    def Translate(
        self, request: translator_pb2.TranslateRequest, context: Context
    ) -> translator_pb2.TranslateResponse:
        return translate(request)


def main(address: str, token: str) -> None:
    serve(
        address,
        ["apexdp.v1.TranslatorService"],
        lambda server: translator_pb2_grpc.add_TranslatorServiceServicer_to_server(
            _Servicer(), server
        ),
        only(token, "Only the analyzer may call the translator."),
    )
