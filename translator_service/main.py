"""The translator as a gRPC server."""

from apexdp._services.guard import analyzer_only
from apexdp._services.server import Context, Listener, serve
from apexdp.v1 import translator_pb2, translator_pb2_grpc
from translator_service.translation import translate


class _Servicer(translator_pb2_grpc.TranslatorServiceServicer):
    """Implements `TranslatorService` of translator.proto."""

    def Translate(
        self, request: translator_pb2.TranslateRequest, context: Context
    ) -> translator_pb2.TranslateResponse:
        """Price a request under every mechanism."""
        return translate(request)


def main(listener: Listener, token: str) -> None:
    """Serve until stopped. Only a caller with this token, the analyzer, is answered."""
    serve(
        listener,
        services=["apexdp.v1.TranslatorService"],
        register=lambda server: translator_pb2_grpc.add_TranslatorServiceServicer_to_server(
            _Servicer(), server
        ),
        gate=analyzer_only(token),
    )
